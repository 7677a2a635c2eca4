"""A converged mean field from a PySCF checkpoint or a Molden file.

A checkpoint is read as data. PySCF's own loader would evaluate text in it.
"""

from __future__ import annotations

import io
import json
import tempfile
import warnings
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import iodata
import numpy as np
from ase.data import chemical_symbols
from iodata.convert import CCA_CONVENTIONS as PYSCF_ORDER
from iodata.convert import convert_conventions
from iodata.utils import LoadError
from pyscf import gto
from pyscf.tools import molden

from ..engine.basis.molecule import build_mole, pyscf_shells, shells_of_atom
from ..engine.errors import InputError
from ..engine.mean_field.given import digest
from ..engine.runtime.arrays import Array
from ..engine.runtime.text_files import decode
from ..engine.settings import Settings
from ..engine.system import BOHR, Shell
from .formats.program_outputs import molden_atoms
from .molecule import Molecule, check_atom_count
from .preparation import prepare

HDF5_SIGNATURE = b"\x89HDF"
LARGEST_MISFIT = 1e-4  # of the orbitals' overlaps; Molden files round their numbers
LARGEST_LOSS = 1e-6  # of an orbital's norm, when Cartesian functions become spherical ones
LARGEST_FILE = 2**30  # bytes
USUAL_ECP = "def2-SVP"
LETTERS = "SPDFGHI"


@dataclass(frozen=True)
class _Contents:
    mol: gto.Mole
    coefficients: list[Array]
    occupations: list[Array]
    ecp: dict[str, Any]


@dataclass(frozen=True)
class MeanField:
    molecule: Molecule
    settings: Settings
    """With the basis and the digest of the orbitals."""
    basis: str
    """The text of the basis file that the settings name."""
    orbitals: Array
    """The occupied ones, as [spin, AO, orbital]."""


def _element(label: Any) -> str:
    symbol = str(label).rstrip("0123456789").capitalize()
    if symbol not in chemical_symbols[1:]:
        raise InputError(f"It has the atom {str(label)[:20]!r}, which is no element. Use run_gw for ghost atoms.")
    return symbol


def _numbers(array: h5py.Group | h5py.Dataset) -> Array:
    if not isinstance(array, h5py.Dataset) or array.dtype.kind not in "fi" or array.external or array.is_virtual:
        raise InputError("Its orbitals are not plain real numbers. Save an RHF, RKS, UHF or UKS calculation.")
    return array[()].astype(float)


def _checkpoint(data: bytes) -> _Contents:
    with h5py.File(io.BytesIO(data)) as file:
        stored = json.loads(file["mol"][()])
        coefficients, occupations = (_numbers(file[f"scf/{name}"]) for name in ("mo_coeff", "mo_occ"))
    if "a" in stored:
        raise InputError("It has a periodic cell, which is not supported.")
    check_atom_count(len(stored["_atom"]))
    atoms, basis, ecp = [], {}, {}
    for number, (label, position) in enumerate(stored["_atom"]):
        element = _element(label)
        rows = [
            (shell[0], np.array([r for r in shell[1:] if isinstance(r, list)], float))
            for shell in stored["_basis"].get(label) or stored["_basis"][element]
        ]
        shells = [Shell(l=l, exponents=table[:, 0].tolist(), coefficients=table[:, 1:].T.tolist()) for l, table in rows]
        basis[f"{element}{number}"] = pyscf_shells(shells)
        atoms.append((f"{element}{number}", [float(x) for x in position]))
        if own := (stored.get("_ecp") or {}).get(label) or (stored.get("_ecp") or {}).get(element):
            ecp[element] = own
    if stored.get("_pseudo"):
        raise InputError("It has GTH pseudopotentials, which are not supported. Use an ECP.")
    mol = gto.M(
        atom=atoms, unit="bohr", basis=basis, spin=None, cart=bool(stored.get("cart")), verbose=0, parse_arg=False
    )
    if occupations.ndim == 1:
        coefficients, occupations = coefficients[None], occupations[None]
    return _Contents(mol, list(coefficients), list(occupations), ecp)


def _molden_ecps(text: str) -> dict[str, Any]:
    """The format holds only the number of core electrons. The test of self-consistency refuses a wrong guess."""
    molecule, charges = molden_atoms(text)
    if molecule.ghosts:
        raise InputError("It has ghost atoms. Use run_gw for those.")
    cores = {(symbol, chemical_symbols.index(symbol) - z) for symbol, z in zip(molecule.symbols, charges, strict=True)}
    ecp = {symbol: gto.basis.load_ecp(USUAL_ECP, symbol) for symbol, core in cores if core}
    if any(symbol in ecp and core != (ecp[symbol] or [None])[0] for symbol, core in cores):
        raise InputError(
            "Its atoms have ECPs other than def2's, which a Molden file does not hold. Give the checkpoint."
        )
    return ecp


def _from_iodata(data: iodata.IOData, ecp: dict[str, Any]) -> _Contents:
    """In Cartesian functions, which can hold shells of both kinds."""
    atoms = [(f"{chemical_symbols[z]}{atom}", data.atcoords[atom]) for atom, z in enumerate(data.atnums)]
    order, signs = convert_conventions(data.obasis, PYSCF_ORDER)
    edges = np.cumsum([shell.nbasis for shell in data.obasis.shells])
    rows = np.split(data.mo.coeffs[order] * signs[:, None], edges[:-1])
    basis, blocks = defaultdict(list), []
    for shell, own in sorted(zip(data.obasis.shells, rows, strict=True), key=lambda s: (s[0].icenter, s[0].angmoms[0])):
        l, a, c = int(shell.angmoms[0]), shell.exponents, shell.coeffs[:, 0]
        basis[atoms[shell.icenter][0]].append(numbers := [l, *np.column_stack([a, c]).tolist()])
        norm = np.sqrt(c @ (2 * np.sqrt(np.outer(a, a)) / np.add.outer(a, a)) ** (l + 1.5) @ c)  # PySCF makes it 1
        alone = gto.M(atom="He", basis=[numbers], cart=True, verbose=0, parse_arg=False)
        is_pure = shell.kinds[0] == "p"
        to_cartesian = alone.cart2sph_coeff() if is_pure else np.diag(alone.intor("int1e_ovlp").diagonal() ** -0.5)
        blocks.append(norm * to_cartesian @ own)
    mol = gto.M(atom=atoms, unit="bohr", basis=dict(basis), spin=None, cart=True, verbose=0, parse_arg=False)
    spins = [data.mo.norba] if data.mo.kind == "unrestricted" else []
    return _Contents(mol, np.split(np.vstack(blocks), spins, axis=1), np.split(data.mo.occs, spins), ecp)


def _molden(data: bytes) -> _Contents:
    """IOData knows how each program departs from the format."""
    ecp = _molden_ecps(text := decode(data))
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        (path := Path(folder) / "orbitals.molden").write_text(text.lstrip(), "ascii", errors="replace")
        with suppress(LoadError):
            return _from_iodata(iodata.load_one(str(path)), ecp)
        # IOData takes no labels such as O1, and no list of coefficients that leaves out the zeros.
        mol, _, coefficients, occupations, *_ = molden.load(str(path), verbose=0)
    if not isinstance(coefficients, tuple):
        coefficients, occupations = (coefficients,), (occupations,)
    return _Contents(mol, list(coefficients), list(occupations), ecp)


def _basis_text(contents: _Contents, elements: list[str]) -> str:
    """In NWChem's format."""
    basis: dict[str, tuple[Shell, ...]] = {}
    for atom, element in enumerate(elements):
        if basis.setdefault(element, shells := shells_of_atom(contents.mol, atom)) != shells:
            raise InputError(f"Its {element} atoms have different basis sets. Use run_gw for that.")
    lines = ['BASIS "ao basis" SPHERICAL']
    for element, shells in basis.items():
        for shell in shells:
            lines.append(f"{element} {LETTERS[shell.l]}")
            lines += [
                " ".join(f"{x:.16e}" for x in row) for row in zip(shell.exponents, *shell.coefficients, strict=True)
            ]
    lines += ["END", "ECP"] if contents.ecp else []
    for element, (electrons, channels) in contents.ecp.items():
        lines.append(f"{element} nelec {int(electrons)}")
        for l, by_power in channels:
            lines.append(f"{element} {'ul' if l < 0 else LETTERS[l]}")
            lines += [f"{n} {float(t[0]):.16e} {float(t[1]):.16e}" for n, terms in enumerate(by_power) for t in terms]
    return "\n".join([*lines, "END", ""])


def _mean_field(name: str, contents: _Contents, settings: Settings) -> MeanField:
    mol, full = contents.mol, 2 / len(contents.occupations)
    if any(np.minimum(np.abs(own), np.abs(own - full)).max() > LARGEST_MISFIT for own in contents.occupations):
        raise InputError(
            "Its occupations are fractional, or of a restricted open shell. Save an RKS or UKS calculation."
        )
    occupied = [c[:, own > full / 2] for c, own in zip(contents.coefficients, contents.occupations, strict=True)]
    occupied.sort(key=lambda orbitals: -orbitals.shape[1])
    counts = occupied[0].shape[1], occupied[-1].shape[1]
    elements = [_element(mol.atom_symbol(atom)) for atom in range(mol.natm)]
    nuclear = sum(chemical_symbols.index(e) - int(contents.ecp.get(e, [0])[0]) for e in elements)
    molecule = Molecule(elements, mol.atom_coords() * BOHR, "", nuclear - sum(counts), counts[0] - counts[1]).check()
    settings = settings.replace(basis=name, stability=False, broken_symmetry=len(occupied) > 1)
    ours = build_mole(prepare(molecule, settings, {name: (text := _basis_text(contents, elements))}).system)
    overlap, orbitals = ours.intor("int1e_ovlp"), np.zeros((len(occupied), ours.nao, counts[0]))
    mixed = gto.intor_cross("int1e_ovlp", ours.copy().set(cart=mol.cart), mol)
    to_ours = np.linalg.lstsq(overlap, ours.cart2sph_coeff().T @ mixed if mol.cart else mixed, rcond=1e-14)[0]
    for out, given in zip(orbitals, occupied, strict=True):
        own, products = to_ours @ given, given.T @ mol.intor("int1e_ovlp") @ given
        if not np.abs(products - np.eye(len(products))).max(initial=0) < LARGEST_MISFIT:
            raise InputError("Its orbitals are not orthonormal in its basis. Write the file again, with more digits.")
        if np.abs(products - own.T @ overlap @ own).max(initial=0) > LARGEST_LOSS:
            raise InputError("Its orbitals need Cartesian functions (6d, 10f). Converge them with spherical ones.")
        out[:, : own.shape[1]] = own
    return MeanField(molecule, settings.replace(orbitals=digest(orbitals)), text, orbitals)


def read_mean_field(name: str, data: bytes, settings: Settings) -> MeanField:
    """`name` is the file's, and becomes that of its basis."""
    try:
        return _mean_field(name, (_checkpoint if data.startswith(HDF5_SIGNATURE) else _molden)(data), settings)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except Exception as error:  # the readers raise whatever their parsing runs into
        raise InputError(
            f"{name}: Cannot read a mean field from it ({' '.join(repr(error).split())[:120]}). "
            "Give the chkfile of a converged PySCF calculation, or a Molden file with its orbitals."
        ) from None
