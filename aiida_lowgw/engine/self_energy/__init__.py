"""The self-energy stage: Σ, its continuation and the quasiparticle equation."""

from typing import Annotated, Literal

from ..integrals import INTEGRALS
from ..mean_field import DFT
from ..runtime.models import AnyCase, setting
from ..screening import SCREENING, ScreeningInputs
from ..stage import Stage


class SelfEnergyInputs(ScreeningInputs):
    continuation: Annotated[Literal["w", "pade"], AnyCase] = setting(
        "w", "Continue W (contour deformation), or Σ as the paper does.", "w|pade"
    )
    window: tuple[int, int]


SELF_ENERGY = Stage(
    "self_energy",
    __name__,
    "Σ, its continuation and the G0W0 energies.",
    SelfEnergyInputs,
    parents=(DFT, INTEGRALS, SCREENING),
    numerics=("low_poles", "far_sum"),
    default_levels=(5, 5),
)
