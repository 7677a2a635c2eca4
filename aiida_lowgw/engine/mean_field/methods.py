"""How J and Σx are computed, by the size of the system."""

from ..settings import Settings
from ..system import System

LARGEST_EXACT = 100  # AOs: up to here four-centre integrals are as fast as a fit


def exchange_method(system: System, settings: Settings) -> str:
    if settings.exchange != "auto":
        return settings.exchange
    size = system.size(system.basis)
    return "exact" if size <= LARGEST_EXACT else "fitted"
