"""Names of functionals as chemists write them, resolved to libxc's."""

from __future__ import annotations

import re
import warnings
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cache, lru_cache

import numpy as np
from pyscf.dft import libxc

from ..errors import InputError, suggestion
from ..pyscf_internals import libxc_kind_and_flags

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
    "svwn3": "slater,vwn3",
    "svwn5": "slater,vwn5",
}
_WITHOUT_VV10 = re.compile(r"(w?b97m|wb97x)(?:v?d3bj\w*|v?d4\w*|3c)|(w?b97m)d3\w*")  # D3 or D4 takes VV10's place
_PUNCTUATION = str.maketrans("", "", "-_ ()")
_LIBXC_NAME = re.compile(r"(?:hyb_)?(?:lda|m?gga)_(x|c|xc)_(\w+)")
# In a formula: not the sign of an exponent, of exact exchange or of a term with a factor.
_HYPHEN = re.compile(r"(?<=\w)(?<![\d.]e)-(?=\w)(?![sl]r.hf|rsh|[\w.()]+(?:e-\d+)? *\*)")
HAS_ENERGY, HAS_POTENTIAL, THREE_DIMENSIONAL, YUKAWA = 1, 2, 128, 512 | 4096  # libxc's flags
EXCHANGE, CORRELATION, BOTH, KINETIC = range(4)  # libxc's kinds


@dataclass(frozen=True)
class Functional:
    name: str
    """As PySCF's libxc interface takes it."""
    has_vv10: bool
    warnings: tuple[str, ...] = ()

    @property
    def kind(self) -> str:
        """HF, LDA, GGA or MGGA."""
        return libxc.xc_type(self.name)

    @property
    def most_exchange(self) -> float:
        """The largest share of exact exchange, at any distance."""
        plain, attenuated, _ = self.exact_exchange
        return max(abs(plain), abs(plain + attenuated))

    @property
    def exact_exchange(self) -> tuple[float, float, float]:
        """a, b and ω of the exact exchange with the interaction [a + b erf(ωr)] / r."""
        omega, long_range, difference = libxc.rsh_coeff(self.name)
        if not omega:
            return float(libxc.hybrid_coeff(self.name)), 0.0, 0.0
        return long_range + difference, -difference, omega


def _kind(number: int) -> int | None:
    """None if it cannot be used. libxc ends the process when it is asked for what a functional lacks."""
    (kind, flags), needed = libxc_kind_and_flags(number), HAS_ENERGY | HAS_POTENTIAL | THREE_DIMENSIONAL
    return kind if flags & (needed | YUKAWA) == needed else None


def _plain(name: str) -> str:
    return name.translate(_PUNCTUATION)


@cache
def _names() -> dict[str, str]:
    """PySCF's names, libxc's without their family, and those that an exchange and a correlation share, as for M11."""
    known = [name.lower() for name in ("hf", *libxc.XC_ALIAS, *libxc.XC_CODES)]
    parts = defaultdict(list)
    for match in filter(None, map(_LIBXC_NAME.fullmatch, known)):
        parts[match[1], match[2]].append(match[0])
    only = {key: names[0] for key, names in parts.items() if len(names) == 1}
    pairs = {own: f"{x},{only['c', own]}" for (kind, own), x in only.items() if kind == "x" and ("c", own) in only}
    return pairs | {name: name for name in (*(own for kind, own in only if kind == "xc"), *known)}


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


def _named(text: str) -> list[str]:
    """The functionals of this name, but for punctuation; first the one that has that too."""
    alike = [known for known in _names() if _plain(known) == _plain(text)]
    return [_names()[known] for known in sorted(alike, key=lambda known: known != text.replace("-", "_"))]


def _candidates(text: str) -> list[str]:
    """What a name may mean, most likely first. A dispersion correction moves no orbital, and is dropped."""
    name = _DISPERSION.sub("", text)
    spelled = [_SPELLINGS[plain] for plain in map(_plain, (text, name)) if plain in _SPELLINGS]
    if re.search(r"[*,+]|(?:hf|rsh)\(", name):
        # PySCF reads the hyphen of a name that it does not know as a minus, and a number after it as libxc's.
        may_subtract = re.search(r"[*+(]", name) and not any(name[m.end()].isdigit() for m in _HYPHEN.finditer(name))
        return [*spelled, _HYPHEN.sub("_", name), *[name] * bool(may_subtract)]
    return [*spelled, *_named(text), *_named(name), *[name] * name.isdigit()]


def _missing_parts(xc: str, kinds: set[int | None], exact_exchange: tuple[float, ...]) -> tuple[str, ...]:
    if not kinds & {CORRELATION, BOTH} and (kinds or exact_exchange != (1, 0, 0)):
        return (f"The functional {xc!r} is exchange only. Name a correlation after a comma, as in lda,vwn or b88,lyp.",)
    if not kinds & {EXCHANGE, BOTH} and not any(exact_exchange):
        return (f"The functional {xc!r} is correlation only. Name an exchange before it, as in lda,vwn or b88,lyp.",)
    return ()


@lru_cache(maxsize=64)
def functional(xc: str) -> Functional:
    """The functional of a name, checked so that libxc can evaluate it."""
    text = re.sub("[−–‐‑]", "-", xc.strip().lower()).replace("ω", "w").replace("²", "2")
    replaced = _WITHOUT_VV10.fullmatch(_plain(text))
    for name in [f"{replaced[1] or replaced[2]}_v"] if replaced else _candidates(text):
        if (numbers := _components(name)) is not None:
            break
    else:
        raise InputError(
            f"PySCF has no functional {xc!r}.{suggestion(xc, _names()) or ' Try pbe, pbe0 or hf.'} "
            "Write a mixture as a formula, such as '0.45*hf+0.55*pbe,pbe'."
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if (kinds := set(map(_kind, numbers))) & {None, KINETIC}:
            raise InputError(
                f"{xc!r} cannot be used: it has no exchange-correlation energy of a molecule, or needs exact exchange "
                "with Yukawa's interaction. Choose another functional."
            )
        if libxc.needs_laplacian(name):
            raise InputError(f"The functional {xc!r} needs the density's Laplacian, which PySCF lacks. Choose another.")
        try:
            libxc.rsh_coeff(name)
        except (KeyError, ValueError, AssertionError, NotImplementedError, AttributeError):
            raise InputError(f"PySCF cannot separate the ranges of the functional {xc!r}. Choose another.") from None
        found = Functional(name, bool(libxc.is_nlc(name)) and not replaced)
        return replace(found, warnings=_missing_parts(xc, kinds, found.exact_exchange))
