"""The integrals stage: the compiled kernel, and two- and three-centre integrals in tiles."""

import math
from typing import Annotated

from pydantic import PlainSerializer

from ..runtime.models import Validated, setting
from ..stage import Stage
from ..system import BOHR

OVERLAP_BELOW = 0.005  # Å: here the truncated metric is the overlap metric, but for rounding
InfinityAsText = PlainSerializer(lambda value: "inf" if math.isinf(value) else value)  # JSON and AiiDA have none


def in_bohr(cutoff: float) -> float:
    return cutoff / BOHR if cutoff >= OVERLAP_BELOW else 0.0


class IntegralsInputs(Validated):
    cutoff: Annotated[float, InfinityAsText] = setting(
        3.0,
        "r_c in Å; 0 is the overlap metric and inf the Coulomb metric. Default: 3.",
        "R",
        ge=0,
        description="give a radius in Å, 0 or inf",
    )


INTEGRALS = Stage(
    "integrals",
    __name__,
    "M, V and the block-sparse (μν|P) in the truncated Coulomb metric.",
    IntegralsInputs,
    system=("kinds", "coordinates", "basis", "ri_basis", "solvent"),
    numerics=("filter",),
)
