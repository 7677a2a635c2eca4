"""Core levels: the 1s binding energies of XPS."""

from collections.abc import Iterator, Sequence
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator

from ...basis.core_shells import atomic_number, core_atoms, relativistic_shift
from ...errors import InputError
from ...levels import Level
from ...runtime.models import setting
from ...self_energy import SELF_ENERGY, SelfEnergyInputs
from ...stage import Document, Listing, Number, Stage
from ...system import System


def _elements(value: Any) -> Any:
    words = value.replace(",", " ").split() if isinstance(value, str) else value
    if not isinstance(words, list | tuple):
        return value
    names = sorted({str(word).capitalize() for word in words})
    return "all" if "All" in names else None if names in ([], ["None"]) else ",".join(names)


class CoreInputs(SelfEnergyInputs):
    core: Annotated[str | None, BeforeValidator(_elements)] = setting(
        None, "Add the 1s levels of these elements, for XPS.", "all|C,O"
    )
    hedin_shift: bool = setting(False, "Give each 1s level a main line from any start, by Hedin's shift.")


class CoreLevel(BaseModel):
    """The 1s levels of atoms that are equivalent, or so alike that they share their orbitals."""

    element: str
    atoms: list[int]
    spin: int
    binding_energy: float
    """The mean of theirs, without the `relativistic_shift`."""
    relativistic_shift: float
    """What to add for an experiment; 0 with X2C, which has it already."""
    error: float | None = None
    """The largest of their levels'."""


class CoreReport(BaseModel):
    core_levels: list[CoreLevel] = []


def binding_energies(levels: Sequence[Level], relativity: str | None) -> list[CoreLevel]:
    """Of those levels that lie on atoms."""
    groups: dict[tuple[str, tuple[int, ...], int], list[Level]] = {}
    for level in levels:
        if level.element and level.atoms:
            groups.setdefault((level.element, tuple(level.atoms), level.spin), []).append(level)
    return [
        CoreLevel(
            element=element,
            atoms=list(atoms),
            spin=spin,
            binding_energy=-sum(level.energy for level in own) / len(own),
            relativistic_shift=relativistic_shift(atomic_number(element)) * (relativity != "x2c"),
            error=max(level.error for level in own),
        )
        for (element, atoms, spin), own in groups.items()
    ]


def _check(system: System, settings: Any) -> None:
    if settings.hedin_shift and not settings.core:
        raise InputError("--hedin-shift belongs to the core levels. Add --core all, or give --no-hedin-shift.")
    if core_atoms(system, settings.core) and (settings.loop or settings.frozen_core or settings.continuation != "w"):
        raise InputError(
            "--core is G0W0 with all electrons and --continuation w. Leave out --evgw0, --evgw, --frozen-core and "
            "--continuation pade; --hedin-shift does for a 1s level what evGW0 would, as in --protocol xps."
        )


def _name(run: Any, level: Any) -> str:
    return f"{level['element']} 1s" + f" {'αβ'[level['spin']]}" * any(one["spin"] for one in run["levels"])


def _numbers(run: Document) -> Iterator[Number]:
    """Each element's lowest binding energy, and each atom's as it compares with an experiment."""
    for level in (levels := run.get("core_levels", ())):
        element, energy = level["element"], level["binding_energy"] + level["relativistic_shift"]
        spin = ("_alpha", "_beta")[level["spin"]] * any(one["spin"] for one in run["levels"])
        yield Number(f"{element}_1s", min(one["binding_energy"] for one in levels if one["element"] == element))
        yield from (Number(f"{element}1s({atom}){spin}_with_shift", energy, is_watched=True) for atom in level["atoms"])


TABLE = Listing(
    lambda run: run.get("core_levels", ()),
    lambda run: "Core levels (eV)",
    {
        "Level": _name,
        "Atoms": lambda run, level: ", ".join(map(str, level["atoms"])),
        "Binding energy": lambda run, level: f"{level['binding_energy']:.3f}",
        "±": lambda run, level: "" if level.get("error") is None else f"{level['error']:.3f}",
        "Relativistic shift": lambda run, level: f"{level['relativistic_shift']:.3f}",
        "Sum": lambda run, level: f"{level['binding_energy'] + level['relativistic_shift']:.3f}",
    },
)
CORE = Stage(
    "core",
    __name__,
    "The 1s levels, with W at real frequencies.",
    CoreInputs,
    parents=SELF_ENERGY.parents,
    numerics=SELF_ENERGY.numerics,
    wanted=lambda settings: bool(settings.core),
    check=_check,
    report=CoreReport,
    numbers=_numbers,
    listings=(TABLE,),
    needs_whole_w=True,
)
