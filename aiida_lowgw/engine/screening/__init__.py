"""The screening stage: χ⁰ by each algorithm, ε and W."""

from ..integrals import INTEGRALS, IntegralsInputs
from ..mean_field import DFT, DftInputs
from ..runtime.models import setting
from ..stage import Stage


class ScreeningInputs(DftInputs, IntegralsInputs):
    points: int = setting(
        20, "Minimax points: even, 6 to 34.", ge=6, le=34, multiple_of=2, description="give an even number from 6 to 34"
    )
    frozen_core: bool = setting(False, "Leave the core orbitals out of χ⁰ and Σᶜ.")


SCREENING = Stage(
    "screening",
    __name__,
    "χ⁰ and W on the minimax grid.",
    ScreeningInputs,
    parents=(DFT, INTEGRALS),
    numerics=("algorithm", "green_filter", "separable", "sketch", "regions", "single_precision", "subspace"),
)
