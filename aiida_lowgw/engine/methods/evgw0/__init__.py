"""evGW0: the quasiparticle energies go back into G."""

from ...runtime.models import setting
from ...self_energy import SELF_ENERGY, SelfEnergyInputs
from ...stage import Stage

LOOP_LEVELS = (80, 80)  # as in the paper


class Evgw0Inputs(SelfEnergyInputs):
    evgw0: bool = setting(False, "Iterate the levels' energies in G.")
    evgw0_cycles: int = setting(60, "Default: 60.", is_limit=True, ge=1)


EVGW0 = Stage(
    "evgw0",
    __name__,
    "The evGW0 loop.",
    Evgw0Inputs,
    parents=(SELF_ENERGY,),
    numerics=("broadening",),
    wanted=lambda settings: settings.loop == "evgw0",
    default_levels=LOOP_LEVELS,
)
