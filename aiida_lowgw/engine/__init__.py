"""The physics. Nothing here imports AiiDA, so a cluster needs no profile."""

import os
from typing import TYPE_CHECKING, Any

# NumPy and SciPy each bring an OpenBLAS, whose idle threads would spin against the other's work.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "18")

if TYPE_CHECKING:
    from .api import run_gw
    from .errors import InputError, LowgwError
    from .levels import Level
    from .result import Result

__all__ = ["InputError", "Level", "LowgwError", "Result", "run_gw"]
_MODULES = {"InputError": "errors", "LowgwError": "errors", "Level": "levels", "Result": "result", "run_gw": "api"}


def __getattr__(name: str) -> Any:
    """Import on first use, since most stages need no PySCF."""
    if name not in _MODULES:
        raise AttributeError(name)
    from importlib import import_module

    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
