"""The relaxation stage: forces, and the way to a minimum."""

from typing import Literal

from ...runtime.models import setting
from ...stage import Stage
from .. import SCF_NUMERICS, SCF_SYSTEM, ScfInputs


class RelaxInputs(ScfInputs):
    free_atoms: Literal["hydrogens", "all"] = setting("hydrogens")
    """Those that move."""


RELAX = Stage(
    "relax",
    __name__,
    "Relaxes the hydrogens, or all atoms, with the functional and D3.",
    RelaxInputs,
    system=SCF_SYSTEM,
    numerics=SCF_NUMERICS,
    wanted=lambda settings: False,
)
