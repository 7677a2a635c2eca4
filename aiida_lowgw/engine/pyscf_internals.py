"""All that we use of PySCF beyond its public interface. test_pyscf_internals.py tells when it changes."""

from __future__ import annotations

import copy
import ctypes
from typing import Any

import numpy as np
from pyscf import gto
from pyscf.dft import libxc

from .runtime.arrays import Array


def with_shells(mol: gto.Mole, shells: Array) -> gto.Mole:
    """A view that has only these shells, for `eval_gto`, whose `shls_slice` would take a call for each run of them."""
    part = mol.copy(deep=False)
    part._bas = mol._bas[shells]
    return part


def integral_source(scf: Any) -> Array | gto.Mole:
    """For `ao2mo`: the four-centre integrals if a mean field holds them, and else its molecule."""
    return scf.mol if scf._eri is None else scf._eri


def private_copy(mf: Any) -> Any:
    """PySCF builds grids, fits and integrals on first use, and keeps them in the object and in its parts."""
    mf = mf.copy()
    for name in ("mol", "grids", "nlcgrids", "with_df", "with_solvent", "with_x2c", "scf_summary", "_opt"):
        if getattr(mf, name, None) is not None:
            setattr(mf, name, copy.copy(getattr(mf, name)))
    return mf.set(verbose=0, chkfile=None)


def libxc_kind_and_flags(number: int) -> tuple[int, int]:
    """What libxc says of one of its functionals."""
    library, loaded = libxc._itrf, libxc.XCFunctionalCache(int(number))
    info = ctypes.c_void_p(library.xc_func_get_info(loaded.xc_objs[0]))
    return library.xc_func_info_get_kind(info), library.xc_func_info_get_flags(info)


def on_multigrid(scf: Any) -> Any:
    """As a periodic mean field's `multigrid_numint`, but in place and with the pseudopotential's projectors in real
    space: PySCF's sum over plane waves takes as long as the whole SCF."""
    from pyscf.pbc.dft.multigrid import MultiGridNumInt, multigrid  # slow to import
    from pyscf.pbc.gto.pseudo import pp_int

    class RealSpaceProjectors(MultiGridNumInt):
        def get_pp(self, kpts: Array) -> Array:
            cell = self.cell
            waves = cell.get_Gv(self.mesh)
            smooth = -(cell.get_SI(waves) * pp_int.get_gth_vlocG_part1(cell, waves)).sum(axis=0)
            short = np.add(pp_int.get_pp_loc_part2(cell, kpts), pp_int.get_pp_nl(cell, kpts))
            return multigrid._get_j_pass2(self, smooth, 1, kpts)[0] + short

    scf._numint = RealSpaceProjectors(scf.cell)
    return scf
