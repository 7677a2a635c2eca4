"""evGW: the quasiparticle energies go back into G and into W."""

from ...runtime.models import setting
from ...self_energy import SELF_ENERGY
from ...stage import Stage
from ..evgw0 import EVGW0, LOOP_LEVELS, Evgw0Inputs


class EvgwInputs(Evgw0Inputs):
    evgw: bool = setting(False, "Iterate the levels' energies in G and in W.")


EVGW = Stage(
    "evgw",
    __name__,
    "The evGW loop, in which W follows the energies too.",
    EvgwInputs,
    parents=(*SELF_ENERGY.parents, SELF_ENERGY),
    numerics=EVGW0.numerics,
    wanted=lambda settings: settings.evgw,
    default_levels=LOOP_LEVELS,
)
