"""Spin-orbit coupling among the quasiparticle levels."""

from typing import Any

from pydantic import BaseModel

from ...errors import InputError
from ...mean_field import DFT
from ...runtime.models import setting
from ...self_energy import SELF_ENERGY
from ...stage import Document, Listing, Stage
from ...system import System
from ..evgw import EVGW, EvgwInputs
from ..evgw0 import EVGW0

SPINORS_SHOWN = 12  # on each side of the gap
LIKELY = 0.1  # eV; without the coupling, a larger splitting of the HOMO or the LUMO gets a warning


class SpinOrbitInputs(EvgwInputs):
    loop: str | None
    spin_orbit: bool = setting(False, "Add the spin-orbit coupling of the levels.")


class Share(BaseModel):
    """Of a level in a spinor."""

    label: str
    index: int
    spin: int
    weight: float


class Spinor(BaseModel):
    energy: float
    occupied: bool
    error: float = 0.0
    """Of its levels."""
    levels: list[Share] = []


class SpinOrbitReport(BaseModel):
    spinors: list[Spinor] = []


def _check(system: System, settings: Any) -> None:
    if settings.spin_orbit and system.ecp:
        from ...basis.spin_orbit import without_operator  # PySCF is slow to import

        if missing := without_operator(system, settings.relativity):
            raise InputError(
                f"No spin-orbit part is known for the ECP of {', '.join(missing)}. Use --basis x2c-TZVPall."
            )


def neglect_warnings(dft: Document) -> list[str]:
    """For a run without the coupling, from the report of its DFT stage."""
    splittings = dft.get("spin_orbit_splitting", {})
    large = [f"the {name} by about {size:.2f} eV" for name, size in splittings.items() if size and size > LIKELY]
    unknown = ["the levels"] * (None in splittings.values())
    text = f"Spin-orbit coupling is left out, and may split or move {' and '.join(large or unknown)}. Add --spin-orbit."
    return [text] * bool(large or unknown)


def _at_the_gap(run: Document) -> list[Document]:
    spinors = run.get("spinors", [])
    count = sum(one["occupied"] for one in spinors)
    return spinors[max(0, count - SPINORS_SHOWN) : count + SPINORS_SHOWN][::-1]


def _levels(run: Document, spinor: Document) -> str:
    has_spins = any(level["spin"] for level in run["levels"])
    return ", ".join(
        f"{one['label']}{' αβ'[(1 + one['spin']) * has_spins]}".strip() + f" ({one['weight']:.2f})"
        for one in spinor["levels"][:3]
    )


TABLE = Listing(
    _at_the_gap,
    lambda run: "Spinors at the gap",
    {
        "eV": lambda run, spinor: f"{spinor['energy']:.3f}",
        "±": lambda run, spinor: f"{spinor['error']:.3f}",
        "Occupied": lambda run, spinor: "yes" if spinor["occupied"] else "no",
        "Levels": _levels,
    },
)
SPIN_ORBIT = Stage(
    "spin_orbit",
    __name__,
    "Spin-orbit coupling among the levels, from a one-electron operator.",
    SpinOrbitInputs,
    parents=(DFT, SELF_ENERGY, EVGW0, EVGW),
    wanted=lambda settings: settings.spin_orbit,
    check=_check,
    report=SpinOrbitReport,
    listings=(TABLE,),
)
