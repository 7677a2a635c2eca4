PYTHON ?= python3
BIN := .venv/bin
KERNEL := $(wildcard aiida_lowgw/engine/*/*.[ch])

.PHONY: install example test test-long test-openmpi test-cluster test-install lint docs grids benchmarks

install: .venv/installed

.venv/installed: pyproject.toml setup.py $(KERNEL)
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	test -x $(BIN)/uv || $(BIN)/python -m pip install --quiet uv
	$(BIN)/uv pip install --quiet --python $(BIN)/python --compile-bytecode --reinstall-package aiida-lowgw --editable '.[dev]'
	touch $@

example: install
	$(BIN)/lowgw run examples/water.xyz

# The OpenBLAS in PySCF's wheel does not know recent processors, and would take its slowest kernel.
ifeq ($(shell grep -qsw avx2 /proc/cpuinfo && echo yes),yes)
test test-long: export OPENBLAS_CORETYPE ?= Haswell
endif

test: install
	$(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder

test-long: install
	$(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder -m long

# Needs Debian's libscalapack-openmpi-dev and libelpa-dev. The ranks talk as on a cluster without RDMA.
OVER_TCP := --mca pml ob1 --mca osc ^ucx --mca btl self,tcp --mca btl_tcp_if_include lo --mca oob_tcp_if_include lo
test-openmpi: install
	MPI4PY_LIBMPI=libmpi.so.40 LOWGW_SCALAPACK=libscalapack-openmpi.so LOWGW_ELPA=libelpa.so \
		LOWGW_TEST_LAUNCHER='mpiexec.openmpi --allow-run-as-root --oversubscribe $(OVER_TCP)' \
		$(BIN)/pytest tests/engine/linalg

# Needs root, and Debian's slurm-wlm, munge and openssh-server.
test-cluster: install
	$(BIN)/pytest -m cluster tests/cluster

test-install: install
	tests/installs.sh

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p aiida_lowgw
	$(BIN)/lint-imports

docs: install
	mkdir -p build && AIIDA_PATH=build $(BIN)/python -W ignore docs/reference.py
	$(BIN)/mkdocs build --quiet

grids: install
	$(BIN)/python -m aiida_lowgw.engine.grids.remez

# About an hour. docs/performance.md says what each script needs, and has the commands of the others.
benchmarks: install
	cd benchmarks && for name in peers.py reading.py "ranks.py counts" predictions.py; do \
		../$(BIN)/python $$name || exit; done
