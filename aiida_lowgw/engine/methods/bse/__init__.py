"""Optical excitations of closed shells, from the Bethe-Salpeter equation."""

from collections.abc import Callable, Iterator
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


class BseInputs(EvgwInputs):
    loop: str | None
    bse: int = setting(
        0,
        "Add the N lowest optical excitations of a closed shell.",
        "N",
        ge=0,
        le=200,
        description="give the number of excitations, up to 200",
    )
    bse_spin: Annotated[Literal["singlet", "triplet"], AnyCase] = setting(
        "singlet", "Of those excitations. Default: singlet.", "singlet|triplet"
    )
    tda: bool = setting(False, "Solve the BSE in the Tamm-Dancoff approximation.")


class Transition(BaseModel):
    occupied: str
    unoccupied: str
    weight: float


class Excitation(BaseModel):
    energy: float
    error: float | None = None
    """Numerical, as a level's."""
    oscillator_strength: float
    transitions: list[Transition]


class BseReport(BaseModel):
    excitations: list[Excitation] = []


def _check(system: System, settings: Any) -> None:
    if settings.bse and (system.electrons[0] != system.electrons[1] or settings.broken_symmetry):
        raise InputError("The BSE takes closed shells only, and this is an open shell. Leave out --bse.")
    if not settings.bse and (settings.tda or settings.bse_spin != "singlet"):
        raise InputError("--tda and --bse-spin belong to the BSE. Add --bse N, with the number of excitations.")


def _of_first(value: Callable[[Document, Document], float]) -> Callable[[Document], float | None]:
    return lambda run: value(run, run["excitations"][0]) if run.get("excitations") else None


def _numbers(run: Document) -> Iterator[Number]:
    for k, state in enumerate(run.get("excitations", ()), 1):
        name = f"{run['settings']['bse_spin'][0].upper()}{k}"
        yield Number(name, state["energy"], is_watched=True)
        yield Number(f"{name}_error", state.get("error"))
        yield Number(f"{name}_oscillator_strength", state["oscillator_strength"], unit="")


TABLE = Listing(
    "excitations",
    lambda run: f"{run['settings']['bse_spin'].capitalize()} excitations" + ", Tamm-Dancoff" * run["settings"]["tda"],
    {
        "State": lambda run, state: str(1 + [one is state for one in run["excitations"]].index(True)),
        "eV": lambda run, state: f"{state['energy']:.3f}",
        "±": lambda run, state: "" if state.get("error") is None else f"{state['error']:.3f}",
        "nm": lambda run, state: f"{NANOMETRE_EV / state['energy']:.1f}",
        "Strength": lambda run, state: f"{state['oscillator_strength']:.4f}",
        "Leading transitions": lambda run, state: ", ".join(
            "{occupied} → {unoccupied} ({weight:.2f})".format(**one)
            for one in state["transitions"][:TRANSITIONS_LISTED]
        ),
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
