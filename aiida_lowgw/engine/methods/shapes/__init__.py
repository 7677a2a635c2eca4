"""The shapes of a run's states, by which those of two basis sets are matched."""

from ...mean_field import DFT
from ...runtime.models import setting
from ...self_energy import SELF_ENERGY
from ...stage import Stage
from ..bse import BSE, BseInputs
from ..core import CORE


class ShapesInputs(BseInputs):
    with_shapes: bool = setting(False)
    """The two runs of a basis-set limit have it."""


SHAPES = Stage(
    "shapes",
    __name__,
    "The orbitals of the levels and of the excitations, as a small result.",
    ShapesInputs,
    parents=(DFT, SELF_ENERGY, CORE, BSE),
    wanted=lambda settings: settings.with_shapes,
)
