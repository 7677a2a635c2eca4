#!/usr/bin/env bash
# A wheel, and an install from the git URL, each run the main job from outside the checkout, and the wheel
# follows the tutorial.
# Neither has the mpi extra, so this also shows that one rank needs no MPI library.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
uv=$root/.venv/bin/uv
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
cp "$root/examples/water.xyz" .
# The working tree as a repository of its own, so that uncommitted changes count too.
git init --quiet source
git --git-dir source/.git --work-tree "$root" add --all
git -C source -c user.name=test -c user.email=test@localhost commit --quiet --message snapshot
git -C source reset --quiet --hard
"$uv" build --quiet --python "$root/.venv/bin/python" --out-dir dist source  # the wheel is built from the sdist
"$uv" venv --quiet --python "$root/.venv/bin/python" env

for package in dist/*.whl "git+file://$scratch/source"; do
    "$uv" pip install --quiet --python env/bin/python --reinstall-package aiida-lowgw "$package"
    [[ $package == git* ]] || env/bin/python source/tests/follow_tutorial.py "$(mktemp -d -p "$scratch")"
    AIIDA_PATH=$(mktemp -d -p "$scratch") env/bin/lowgw run water.xyz --protocol fast --json |
        env/bin/python -c 'import json, sys; assert abs(json.load(sys.stdin)["homo"] + 11.2424) < 2e-3'
    echo "ok: $package"
done

# The lowest version of each dependency that pyproject.toml allows.
"$uv" venv --quiet --python "$root/.venv/bin/python" lowest
"$uv" pip install --quiet --python lowest/bin/python --resolution lowest-direct --requirement source/pyproject.toml
"$uv" pip install --quiet --python lowest/bin/python dist/*.whl pytest hypothesis
AIIDA_PATH=$(mktemp -d -p "$scratch") lowest/bin/lowgw run water.xyz --protocol fast --evgw0 --levels 2,2 \
    --algorithm separable --exchange fitted --json |
    lowest/bin/python -c 'import json, sys; assert abs(json.load(sys.stdin)["levels"][1]["g0w0"] + 11.2424) < 2e-3'
lowest/bin/pytest --quiet source/tests/systems/test_formats.py source/tests/results/test_releases.py \
    source/tests/engine/test_pyscf_internals.py source/tests/workflows/test_aiida_internals.py
echo "ok: the lowest versions"
