"""What pyscf_internals.py counts on. If one of these fails with a new PySCF, that file must follow it."""

import ast
import re

import numpy as np
import pytest
from pyscf import ao2mo, dft, gto, scf
from pyscf.dft import libxc
from pyscf.pbc import dft as periodic_dft
from pyscf.pbc import gto as periodic_gto
from support import ROOT

from aiida_lowgw.engine import pyscf_internals as internals
from aiida_lowgw.engine.basis.molecule import element_of_atom
from aiida_lowgw.engine.mean_field import functional
from aiida_lowgw.engine.mean_field.adopted import basis_names

WATER = gto.M(atom="O 0 0 0.1; H 0 0.8 -0.5; H 0.1 -0.7 -0.5", basis="6-31g", verbose=0)


def test_some_shells_give_their_columns_of_all():
    points, shells, starts = np.random.default_rng(1).normal(size=(9, 3)), np.array([0, 3, 6]), WATER.ao_loc_nr()
    columns = np.concatenate([np.arange(starts[shell], starts[shell + 1]) for shell in shells])
    some = internals.with_shells(WATER, shells).eval_gto("GTOval_sph_deriv2", points)
    assert some == pytest.approx(WATER.eval_gto("GTOval_sph_deriv2", points)[..., columns])


def test_a_mean_field_holds_its_integrals_after_the_first_potential():
    mf = scf.RHF(WATER)
    assert internals.integral_source(mf) is WATER
    mf.get_j(dm=np.eye(WATER.nao))
    assert ao2mo.restore(1, internals.integral_source(mf), WATER.nao) == pytest.approx(WATER.intor("int2e"))


def test_what_a_private_copy_builds_does_not_reach_the_original():
    def contents():
        parts = (part if isinstance(part, dict) else getattr(part, "__dict__", {}) for part in vars(mf).values())
        return [{key: id(value) for key, value in part.items()} for part in (vars(mf), *parts)]

    mf = dft.RKS(WATER, xc="hse06")
    mf.grids.level = 0
    before = contents()
    internals.private_copy(mf).get_veff(WATER, np.eye(WATER.nao))
    assert contents() == before


@pytest.mark.parametrize(
    ("name", "kind", "flag", "is_set"),
    [
        ("GGA_X_PBE", "EXCHANGE", "HAS_ENERGY", True),
        ("GGA_X_LB", "EXCHANGE", "HAS_ENERGY", False),
        ("GGA_C_LYP", "CORRELATION", "HAS_POTENTIAL", True),
        ("LDA_X_2D", "EXCHANGE", "THREE_DIMENSIONAL", False),
        ("LDA_K_TF", "KINETIC", "THREE_DIMENSIONAL", True),
        ("HYB_GGA_XC_CAMY_B3LYP", "BOTH", "YUKAWA", True),
        ("HYB_GGA_XC_CAM_B3LYP", "BOTH", "YUKAWA", False),
    ],
)
def test_libxc_describes_its_functionals(name, kind, flag, is_set):
    found, flags = internals.libxc_kind_and_flags(libxc.XC_CODES[name])
    assert (found, bool(flags & getattr(functional, flag))) == (getattr(functional, kind), is_set)


def test_projectors_in_real_space_give_pyscfs_hamiltonian():
    options = {"basis": "gth-szv", "pseudo": "gth-pbe", "ke_cutoff": 60, "precision": 1e-6, "verbose": 0}
    cell = periodic_gto.M(atom="Si 0.1 0.2 0", a=np.diag([4.0, 4.2, 4.4]), **options)
    kpts = cell.make_kpts([3, 1, 1])
    ours = internals.on_multigrid(periodic_dft.KRKS(cell, kpts)).get_hcore()
    theirs = periodic_dft.KRKS(cell, kpts).multigrid_numint().get_hcore()
    assert 0 < np.abs(ours - theirs).max() < 1e-4  # the same to the last bit would mean that PySCF ignored ours


def test_labels_of_atoms_need_no_private_function():
    basis = {"o1": "6-31g", 1: "sto-3g", "ghost_he": "cc-pvdz", "default": "3-21g"}
    mol = gto.M(atom="O1 0 0 0; H@2 0 0 1; ghost:He 0 2 0; X-Li 2 0 0; Xe 0 0 -4", basis=basis, spin=1, verbose=0)
    assert [element_of_atom(mol, atom) for atom in range(mol.natm)] == ["O", "H", "He", "Li", "Xe"]
    assert basis_names(mol) == {"O": "6-31g", "H": "sto-3g", "He": "cc-pvdz", "Li": "3-21g", "Xe": "3-21g"}


def test_no_other_file_uses_a_private_name_or_a_c_library_of_pyscf():
    """Each private name that the engine and the readers use is one that they have given to something of their own."""
    paths = [path for folder in ("engine", "systems") for path in (ROOT / "aiida_lowgw" / folder).rglob("*.py")]
    trees = [ast.parse(path.read_bytes()) for path in paths if path.name != "pyscf_internals.py"]
    used, defined = set(), {"_fields", "_asdict", "_replace", "_handle"}  # of named tuples and of ctypes
    for node in (node for tree in trees for node in ast.walk(tree)):
        if isinstance(node, ast.Attribute):
            (defined if getattr(node.value, "id", "") in ("self", "cls") else used).add(node.attr)
        elif isinstance(node, ast.FunctionDef):
            defined.add(node.name)
        elif isinstance(node, ast.AnnAssign) and isinstance(node.target, ast.Name):
            defined.add(node.target.id)
        elif isinstance(node, ast.ImportFrom) and (node.module or "").startswith("pyscf"):
            used.update(node.module.split("."), (alias.name for alias in node.names))
    private = re.compile("_[a-z]|(load_library|lib(ao2mo|cgto|cvhf|dft|pbc))$")
    assert set(filter(private.match, used - defined)) == {"_exit"}  # which is public in os
