"""Names of functionals as chemists write them, resolved to libxc's."""

from __future__ import annotations

import ctypes
import re
import warnings
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from pyscf.dft import libxc

from ..errors import InputError, suggestion

_DISPERSION = re.compile(r"[-+_ ]\(?g?d[234](?:[-(]?(?:bj|0|zero|op|cso|m|2b|atm)\)?)*\)?$|-d$")
_SPELLINGS = {  # by name without punctuation. In some, what looks like a suffix is part of a reparametrised functional
    "wb97xd": "hyb_gga_xc_wb97x_d",
    "wb97xd2": "hyb_gga_xc_wb97x_d",
    "wb97xd3": "hyb_gga_xc_wb97x_d3",
    "wb97xd30": "hyb_gga_xc_wb97x_d3",
    "wb97xd3zero": "hyb_gga_xc_wb97x_d3",
    **dict.fromkeys(("b97d", "b97d2", "b97d3", "b97d30", "b97d3zero", "b97d3bj", "b97d4"), "gga_xc_b97_d"),
    "b973c": "gga_xc_b97_3c",
    "r2scan3c": "r2scan",
    "ssbd": "gga_x_ssb_d,gga_c_spbe",
    "pbepbe": "pbe",
    "pbe1pbe": "pbe0",
    "hseh1pbe": "hse06",
    "tpsstpss": "tpss",
    "bhlyp": "bhandhlyp",
    "hartreefock": "hf",
}
_WITHOUT_VV10 = re.compile(r"(w?b97m|wb97x)(?:v?d3bj\w*|v?d4\w*|3c)|(w?b97m)d3\w*")  # D3 or D4 takes VV10's place
# libxc's flags, and its number for the kind of kinetic functionals
HAS_ENERGY, HAS_POTENTIAL, THREE_DIMENSIONAL, KINETIC = 1, 2, 128, 3
YUKAWA = 512 | 4096


@dataclass(frozen=True)
class Functional:
    name: str
    """As PySCF's libxc interface takes it."""
    has_vv10: bool

    @property
    def kind(self) -> str:
        """HF, LDA, GGA or MGGA."""
        return libxc.xc_type(self.name)

    @property
    def exact_exchange(self) -> tuple[float, float, float]:
        """a, b and ω of the exact exchange with the interaction [a + b erf(ωr)] / r."""
        omega, long_range, difference = libxc.rsh_coeff(self.name)
        if not omega:
            return float(libxc.hybrid_coeff(self.name)), 0.0, 0.0
        return long_range + difference, -difference, omega


def _is_usable(number: int) -> bool:
    """libxc ends the process when it is asked for what a functional lacks."""
    library, cache = libxc._itrf, libxc.XCFunctionalCache(int(number))
    info = ctypes.c_void_p(library.xc_func_get_info(cache.xc_objs[0]))
    needed, flags = HAS_ENERGY | HAS_POTENTIAL | THREE_DIMENSIONAL, library.xc_func_info_get_flags(info)
    return flags & (needed | YUKAWA) == needed and library.xc_func_info_get_kind(info) != KINETIC


def _components(name: str) -> list[int] | None:
    """libxc's numbers of the parts of a functional; None if it is not one."""
    try:
        hybrid, parts = libxc.parse_xc(name)
        numbers = [int(number) for number, _ in parts]
        is_finite = np.isfinite([*hybrid, *(factor for _, factor in parts)]).all()
    except (KeyError, ValueError, NotImplementedError, RuntimeError, AssertionError, IndexError, TypeError):
        return None
    is_known = set(numbers) <= set(libxc.XC_CODES.values())
    return numbers if is_known and is_finite and (numbers or np.any(hybrid)) else None


def _candidates(text: str) -> list[str]:
    """What a name may mean, most likely first. A dispersion correction moves no orbital, and is dropped."""
    names = []
    for name in (text, _DISPERSION.sub("", text)):
        plain = re.sub(r"[-_ ()]", "", name)
        names += [_SPELLINGS[plain]] if plain in _SPELLINGS else []
    if not re.search(r"[*,+]", name):  # PySCF would read an unknown A-B as a difference
        names += [name.replace("-", "_"), plain]
    return [*names, name]


@lru_cache(maxsize=64)
def functional(xc: str) -> Functional:
    """The functional of a name, checked so that libxc can evaluate it."""
    text = re.sub("[−–‐‑]", "-", xc.strip().lower()).replace("ω", "w").replace("²", "2")
    replaced = _WITHOUT_VV10.fullmatch(re.sub(r"[-_ ()]", "", text))
    for name in [f"{replaced[1] or replaced[2]}_v"] if replaced else _candidates(text):
        if (numbers := _components(name)) is not None:
            break
    else:
        names = [name.lower() for name in ("hf", *libxc.XC_ALIAS, *libxc.XC_CODES)]
        raise InputError(f"PySCF has no functional {xc!r}.{suggestion(xc, names) or ' Try pbe, pbe0 or hf.'}")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if not all(map(_is_usable, numbers)):
            raise InputError(
                f"{xc!r} cannot be used: it has no exchange-correlation energy of a molecule, or needs exact exchange "
                "with Yukawa's interaction. Choose another functional."
            )
        if libxc.needs_laplacian(name):
            raise InputError(f"The functional {xc!r} needs the density's Laplacian, which PySCF lacks. Choose another.")
        try:
            libxc.rsh_coeff(name)
        except (KeyError, ValueError, AssertionError, NotImplementedError):
            raise InputError(f"PySCF cannot separate the ranges of the functional {xc!r}. Choose another.") from None
        return Functional(name, bool(libxc.is_nlc(name)) and not replaced)
