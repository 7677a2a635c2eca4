"""Small files of each format, written here so that a test can say what they hold."""

import io

from pyscf import gto, scf
from pyscf.tools import molden

WATER = "O 0 0 0\nH 0.7571 0 0.5861\nH -0.7571 0 0.5861\n"
BOHR_WATER = "O 0 0 0\nH 1.43071166 0 1.10756849\nH -1.43071166 0 1.10756849\n"
GAUSSIAN = "%chk=w.chk\n# pbe {route}\n\ntitle\n\n{state}\n{atoms}\n"
FCHK = """water
SP        RHF                                                         STO-3G
Number of atoms                            I                3
Charge                                     I                {charge}
Multiplicity                               I                {multiplicity}
Atomic numbers                             I   N=           3
           8           1           1
Nuclear charges                            R   N=           3
  8.00000000E+00  1.00000000E+00  {last}.00000000E+00
Current cartesian coordinates              R   N=           9
  0.00000000E+00  0.00000000E+00  0.00000000E+00  1.43071166E+00  0.00000000E+00
  1.10756849E+00 -1.43071166E+00  0.00000000E+00  1.10756849E+00
"""


def gaussian(atoms=WATER, state="0 1", route=""):
    return GAUSSIAN.format(atoms=atoms, state=state, route=route)


def pdb(*atoms):
    """From (name, x, y, z), with no column of elements."""
    rows = (f"HETATM{k:5d} {name:<4} LIG A   1    {x:8.3f}{y:8.3f}{z:8.3f}" for k, (name, x, y, z) in enumerate(atoms))
    return "\n".join(rows) + "\nEND\n"


def gro(*atoms, digits=3):
    rows = (
        f"    1SOL  {name:>5}{k:5d}" + "".join(f"{1 + x / 10:{digits + 5}.{digits}f}" for x in position)
        for k, (name, *position) in enumerate(atoms)
    )
    return "\n".join(["title", str(len(atoms)), *rows, "3 3 3\n"])


def molden_file(atoms=WATER, **options):
    mf, text = scf.HF(gto.M(atom=atoms, **{"basis": "sto-3g", "verbose": 0, **options})).run(), io.StringIO()
    molden.header(mf.mol, text)
    channels = zip(("Alpha", "Beta"), mf.mo_coeff, mf.mo_occ, strict=True) if mf.mol.spin else None
    for spin, orbitals, occupations in channels or [("Alpha", mf.mo_coeff, mf.mo_occ)]:
        molden.orbital_coeff(mf.mol, text, orbitals, spin=spin, occ=occupations)
    return text.getvalue()
