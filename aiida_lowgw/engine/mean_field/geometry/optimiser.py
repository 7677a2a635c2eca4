"""geomeTRIC, without the ASE that it loads wherever that is installed: the engine depends on no file reader."""

import sys

_is_hidden = "ase" not in sys.modules
if _is_hidden:
    sys.modules["ase"] = None  # type: ignore[assignment]
try:
    import geometric
    from geometric import internal
finally:
    if _is_hidden:
        del sys.modules["ase"]

__all__ = ["geometric", "internal"]
