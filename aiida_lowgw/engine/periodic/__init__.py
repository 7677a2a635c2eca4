"""Periodic DFT of the phosphorene monolayer."""

from ..mean_field import ScfLimit
from ..stage import Stage

PERIODIC = Stage(
    "periodic",
    __name__,
    "Relaxes the cell of the phosphorene monolayer, and gives its PBE gap. It needs `kpoints`.",
    ScfLimit,
    system=("kinds", "coordinates", "basis", "ecp"),
    wanted=lambda settings: False,
    is_periodic=True,
)
