"""The stage behind `lowgw setup`."""

from ..stage import Stage

CHECK = Stage("check", __name__, "Checks that the engine and MPI work on a computer.", wanted=lambda settings: False)
