"""What a file says of charge and spin: in a title, in named fields, or atom by atom."""

from __future__ import annotations

import re
from collections.abc import Mapping

import numpy as np

from ...engine.errors import InputError
from ...engine.runtime.arrays import Array
from ..molecule import MULTIPLETS, Molecule
from .labels import signed_number

WHOLE = 0.05  # how far a sum over atoms may be from a whole number
CHARGE_KEYS = ("charge", "chrg", "chg", "total_charge", "tot_charge", "net_charge", "formal_charge", "totalcharge")
MULTIPLICITY_KEYS = ("multiplicity", "mult", "spin_multiplicity", "spinmultiplicity", "spin_mult")
UNPAIRED_KEYS = ("unpaired", "uhf")
_STATE_COLUMN = re.compile(
    r"(?<!dis)(?<!partial_)charge|chrg|chg|ladung|spin(?!d|or|_orb)|mult(?:iplici|_|$)|unpaired|radical"
    r"|magmom|magnetic_moment|magneti[sz]ation|^(?:q|uhf|nopen|2s|2s_1)(?:_e)?$"
)
_PAIR = re.compile(r"""(?<![\w-])["']?([A-Za-z_]\w*)["']?\s*[=:]\s*(?:"([^"]*)"|'([^']*)'|([^\s,;}]+))""")
_NOT_ZERO = r"(?![\s=:(\"']*(?:is\s+)?[-+]?0+(?:\.0*)?(?![\d.]))"
_CHARGE_HINT = re.compile(
    rf"(?i:(?<![a-z])(?:charged?|chrg|chg|ladung){_NOT_ZERO}(?![a-z])|\bq\b{_NOT_ZERO}\s*[=:]?\s*[-+]?\d|"
    r"\b(?:di|tri|mono)?(?:an|cat)ion(?:ic)?\b|\bion\b)"
    r"|(?<=[\w)\]])(?:\^?[(\[{]\d?[-+]\d?[)\]}]|\^?\d?(?:\+{1,3}\d?|-{1,3})(?![\w.(+-]|\s+(?:and|or)\b))|[⁺⁻]"
    r"|(?<!\S)\(?(?:[-+][1-9]|[1-9][-+])\)?(?![^\s,;])"
)
_SPIN_HINT = re.compile(
    rf"(?i)\b(?:doublet|triplet|quartet|quintet|sextet|septet|(?:di|bi)radical|high[- ]spin)\b"
    rf"|(?<![a-z])(?:spin|unpaired|nopen|magmom|2?s(?=\s*=)){_NOT_ZERO}\s*[=:]?\s*\d"
    r"|(?:\bmult(?:iplicity)?|\b2s\s*\+\s*1|\bm(?=\s*=))\s*[=:]?\s*[2-9]\b"
)
_NUMBER = r"\"?[ \t]*[=:]?[ \t]*([-+]?\d+\.?\d*)"
_STATEMENTS = {  # in the inputs of NWChem, CP2K, Quantum ESPRESSO, CASTEP, Octopus and Avogadro
    "charge": rf"(?:^[ \t]*charge|\btot_charge|\btotalcharge|\bexcesscharge){_NUMBER}",
    "multiplicity": rf"(?:^[ \t]*mult(?:iplicity|ip)?|\btotalspinmultiplicity){_NUMBER}",
    "unpaired": rf"(?:^[ \t]*nopen|\btot_magnetization){_NUMBER}",
}
_CHARGE_AND_MULTIPLICITY = re.compile(r"\s*(?!0[\s,]+1\s*$)[+-]?\d[\s,]+[1-9]\s*")


def key_values(title: str) -> dict[str, str]:
    """The pairs key=value of a title, with keys in lower case. What stands within a value's quotes is no pair."""
    return {m[1].lower(): m[2] or m[3] or m[4] or "" for m in _PAIR.finditer(title)}


def keywords(text: str) -> dict[str, str]:
    """The last charge and spin that another program's input sets."""
    found = {key: re.findall(pattern, text, re.IGNORECASE | re.MULTILINE) for key, pattern in _STATEMENTS.items()}
    return {key: values[-1] for key, values in found.items() if values}


def _whole_number(fields: Mapping[str, str], keys: tuple[str, ...]) -> int | None:
    values = set()
    for key in (key for key in keys if key in fields):
        value = signed_number(fields[key])
        if value is not None and not (abs(value) < 1e6 and value == int(value)):
            raise InputError(f"The file gives {key} = {fields[key]}, which is no whole number. Correct or remove it.")
        values |= set() if value is None else {int(value)}
    if len(values) > 1:
        raise InputError(f"The file gives the {keys[0]} twice, as {sorted(values)}. Remove one.")
    return values.pop() if values else None


def state(molecule: Molecule, charge: int | None = None, spin: int | None = None) -> None:
    """Record what one part of a file says, which must agree with what another said."""
    if spin is not None and spin < 0:
        raise InputError(f"The file gives the multiplicity {spin + 1}, but it starts at 1. Correct it.")
    for key, value in (("charge", charge), ("spin", spin)):
        if value is not None and getattr(molecule, key) not in (None, value):
            raise InputError(f"The file gives the {key} both as {getattr(molecule, key)} and as {value}. Correct one.")
        if value is not None:
            setattr(molecule, key, value)


def field_key(name: str) -> str:
    return re.sub(r"\W+", "_", name.strip().lower())


def read_fields(molecule: Molecule, fields: Mapping[str, str]) -> None:
    fields = {field_key(key): value for key, value in fields.items()}
    multiplicity = _whole_number(fields, MULTIPLICITY_KEYS)
    state(molecule, _whole_number(fields, CHARGE_KEYS), _whole_number(fields, UNPAIRED_KEYS))
    state(molecule, spin=None if multiplicity is None else multiplicity - 1)


def column_key(name: str) -> str:
    """Without a unit that changes nothing, as in `Charge (e)` or `Multiplicity (2S+1)`."""
    return re.sub(r"(?<=charge)_(?:e|a_?u)$|(?<=multiplicity)_2s_1$|_electrons$", "", field_key(name).strip("_"))


def read_columns(molecule: Molecule, columns: Mapping[str, str]) -> None:
    """Of a table or an SDF record. Each that looks like a charge or a spin is used, or named in a note."""
    unused = {}
    for name, text in columns.items():
        key, word = column_key(name), text.strip().lower()
        if word in MULTIPLETS and re.search("spin|mult", key):
            state(molecule, spin=MULTIPLETS.index(word))
        elif key in (*CHARGE_KEYS, *MULTIPLICITY_KEYS, *UNPAIRED_KEYS) and signed_number(word) is not None:
            read_fields(molecule, {key: word})
        elif word and (_STATE_COLUMN.search(key) or word in MULTIPLETS):
            unused[name] = text.strip()
    for name, text in unused.items():
        if "charge" not in name.lower() or signed_number(text) != (molecule.charge or 0):
            molecule.notes.append(
                f"The column {name[:40]!r} may state a charge or a spin ({text[:20]!r}), and was not used. "
                "To use it, call it charge or multiplicity, and fill it with whole numbers."
            )


def read_title(molecule: Molecule) -> None:
    """Use the keys that are known, and name whatever else looks like a charge or a spin."""
    title = molecule.title[:2000]
    read_fields(molecule, key_values(title))
    words = re.sub(r"(?i)\b(?:properties|lattice)\s*=\s*(?:\"[^\"]*\"|\S+)", "", title)
    for stated, pattern in ((molecule.charge, _CHARGE_HINT), (molecule.spin, _SPIN_HINT)):
        if stated is None and (match := pattern.search(words) or _CHARGE_AND_MULTIPLICITY.fullmatch(words)):
            quoted = words[max(0, match.start() - 12) : match.end() + 12].strip()
            molecule.notes.append(
                f"The title may state a charge or spin ({quoted!r}), and was not used. "
                "Write charge=Q multiplicity=M, or give --charge and --spin."
            )
            return


def _total(molecule: Molecule, values: Array, what: str) -> int | None:
    """The sum over atoms; None if they say nothing."""
    if not np.isfinite(values).all():
        raise InputError(f"The atoms' {what} are not all numbers. Correct or remove them.")
    total = float(values.sum()) if values.ndim == 1 else float(np.linalg.norm(values.sum(axis=0)))
    if abs(total - round(total)) > WHOLE:
        molecule.notes.append(
            f"The atoms' {what} add up to {total:.2f}, which is no whole number, and were not used. "
            "Give --charge and --spin."
        )
        return None
    return round(total) or None


def read_atomic_values(molecule: Molecule, charges: Array | None, moments: Array | None) -> None:
    """Partial charges and magnetic moments. They are often only a guess, so a stated total wins."""
    if charges is not None and molecule.charge is None:
        molecule.charge = _total(molecule, charges, "charges")
    if moments is not None and molecule.spin is None:
        spin = _total(molecule, moments, "magnetic moments")
        molecule.spin = spin and abs(spin)
        if np.abs(moments.sum(axis=0)).max() < WHOLE < np.abs(moments).max():
            molecule.notes.append("The atoms' magnetic moments cancel. For such a state, give --broken-symmetry.")
