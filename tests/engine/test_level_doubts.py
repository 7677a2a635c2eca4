import pytest

from aiida_lowgw.engine.levels import Level, Solution


@pytest.mark.parametrize(
    ("continuation", "shares", "doubts"),
    [
        (0.01, 0.01, []),
        (0.01, 0.5, ["coarse"]),
        (0.5, 0.01, ["unreliable"]),
        (0.5, 0.03, ["unreliable", "coarse"]),
    ],
)
def test_each_large_part_of_an_error_has_its_own_doubt(continuation, shares, doubts):
    mean_field = {"label": "HOMO", "index": 4, "spin": 0, "occupied": True, "ks": -6.0, "sigma_x": -26.0, "vxc": -20.0}
    level = Level(**mean_field, g0w0=-11.0, z=0.9, solutions=[Solution(energy=-11.0, z=0.9)], error=continuation)
    assert level.audited({"subspace": shares}).doubts == doubts
