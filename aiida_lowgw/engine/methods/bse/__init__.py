"""Optical excitations, from the Bethe-Salpeter equation."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import count
from typing import Annotated, Any, Literal

from pydantic import BaseModel

from ...errors import InputError
from ...runtime.models import AnyCase, setting
from ...stage import Column, Document, Listing, Number, Stage
from ...system import System
from ..evgw import EVGW, EvgwInputs
from ..evgw0 import EVGW0, LOOP_LEVELS

NANOMETRE_EV = 1239.841984  # a photon's wavelength times its energy
TRANSITIONS_LISTED = 2
MOST_EXCITATIONS = 200
LETTERS = {"singlet": "S", "triplet": "T", None: "ES"}
DESCRIPTIONS = {"symmetry": "", "character": "", "s_squared": ""}
DESCRIPTIONS |= dict.fromkeys(("distance", "hole_size", "electron_size"), "angstrom")
"""Those of an excitation's fields that exports have too, with their units."""


class BseInputs(EvgwInputs):
    loop: str | None
    bse: int = setting(
        0,
        "Add the N lowest optical excitations.",
        "N",
        ge=0,
        le=MOST_EXCITATIONS,
        description=f"give the number of excitations, up to {MOST_EXCITATIONS}",
    )
    bse_spin: Annotated[Literal["singlet", "triplet", "both"], AnyCase] = setting(
        "singlet", "Of a closed shell; both gives N of each. Default: singlet.", "singlet|triplet|both"
    )
    tda: bool = setting(False, "Solve the BSE in the Tamm-Dancoff approximation.")


class Transition(BaseModel):
    occupied: str
    unoccupied: str
    weight: float
    spin: int | None = None
    """Of an open shell: the channel."""


class Excitation(BaseModel):
    energy: float
    error: float | None = None
    basis_error: float = 0.0
    """Both as a level's."""
    spin: Literal["singlet", "triplet"] | None = None
    """None for an open shell."""
    s_squared: float | None = None
    symmetry: str | None = None
    oscillator_strength: float
    transition_dipole: tuple[float, float, float] | None = None
    """In e Å, in the structure's frame."""
    distance: float | None = None
    """Between the centres of hole and electron, in Å."""
    hole_size: float | None = None
    electron_size: float | None = None
    """Their root-mean-square radii."""
    character: Literal["valence", "Rydberg", "charge transfer"] | None = None
    transitions: list[Transition]


class BseReport(BaseModel):
    excitations: list[Excitation] = []


def _check(system: System, settings: Any) -> None:
    if settings.bse_spin == "triplet" and (system.electrons[0] != system.electrons[1] or settings.broken_symmetry):
        raise InputError("The excitations of an open shell keep its spin projection. Leave out --bse-spin triplet.")
    if not settings.bse and (settings.tda or settings.bse_spin != "singlet"):
        raise InputError("--tda and --bse-spin belong to the BSE. Add --bse N, with the number of excitations.")


def spins_of(bse_spin: str) -> tuple[str, ...]:
    return ("singlet", "triplet") if bse_spin == "both" else (bse_spin,)


def state_names(states: Sequence[Document]) -> list[str]:
    """S1, T1, T2 and so on; for an open shell, the excited states ES1 and so on."""
    ranks = {spin: count(1) for spin in LETTERS}
    return [f"{LETTERS[state['spin']]}{next(ranks[state['spin']])}" for state in states]


def _of_first(value: Callable[[Document, Document], float]) -> Callable[[Document], float | None]:
    """Of the lowest singlet, or else the lowest triplet."""

    def of_run(run: Document) -> float | None:
        first = min(run.get("excitations", ()), key=lambda state: state["spin"] != "singlet", default=None)
        return value(run, first) if first else None

    return of_run


def _numbers(run: Document) -> Iterator[Number]:
    for name, state in zip(state_names(states := run.get("excitations", ())), states, strict=True):
        yield Number(name, state["energy"], is_watched=True)
        yield Number(f"{name}_error", state.get("error"))
        yield Number(f"{name}_oscillator_strength", state["oscillator_strength"], unit="")
        yield from (Number(f"{name}_{key}", state.get(key), unit) for key, unit in DESCRIPTIONS.items())
        yield Number(
            f"{name}_transition_dipole",
            math.hypot(*dipole) if (dipole := state.get("transition_dipole")) else None,
            "e_angstrom",
        )


def _name(run: Document, state: Document) -> str:
    return state_names(run["excitations"])[[one is state for one in run["excitations"]].index(True)]


def _title(run: Document) -> str:
    spins = " and ".join(spins_of(run["settings"]["bse_spin"])) if run["excitations"][0]["spin"] else "open-shell"
    return f"{spins.capitalize()} excitations" + ", Tamm-Dancoff" * run["settings"]["tda"]


def leading_transitions(state: Document) -> str:
    spins = {None: "", 0: " α", 1: " β"}
    return ", ".join(
        f"{one['occupied']} → {one['unoccupied']}{spins[one.get('spin')]} ({one['weight']:.2f})"
        for one in state["transitions"][:TRANSITIONS_LISTED]
    )


def _length(key: str) -> Callable[[Document, Document], str]:
    return lambda run, state: "" if state.get(key) is None else f"{state[key]:.1f}"


TABLE = Listing(
    lambda run: run.get("excitations", ()),
    _title,
    {
        "State": _name,
        "Symmetry": lambda run, state: (state.get("symmetry") or "") * (run.get("point_group") != "C1"),
        "⟨S²⟩": lambda run, state: "" if state["spin"] else f"{state['s_squared']:.2f}",
        "eV": lambda run, state: f"{state['energy']:.3f}",
        "±": lambda run, state: "" if state.get("error") is None else f"{state['error']:.3f}",
        "nm": lambda run, state: f"{NANOMETRE_EV / state['energy']:.1f}",
        "Strength": lambda run, state: f"{state['oscillator_strength']:.4f}",
        "Character": lambda run, state: state.get("character") or "",
        "Distance (Å)": _length("distance"),
        "Hole (Å)": _length("hole_size"),
        "Electron (Å)": _length("electron_size"),
        "Leading transitions": lambda run, state: leading_transitions(state),
    },
)
BSE = Stage(
    "bse",
    __name__,
    "Optical excitations from the Bethe-Salpeter equation.",
    BseInputs,
    parents=(*EVGW.parents, EVGW0, EVGW),
    wanted=lambda settings: settings.bse > 0,
    check=_check,
    report=BseReport,
    columns=(
        Column("first_excitation", _of_first(lambda run, state: state["energy"])),
        Column("first_oscillator_strength", _of_first(lambda run, state: state["oscillator_strength"]), unit=""),
        Column("exciton_binding", _of_first(lambda run, state: run["gap"] - state["energy"])),
    ),
    numbers=_numbers,
    listings=(TABLE,),
    default_levels=LOOP_LEVELS,
    keeps_orbitals=True,
)
