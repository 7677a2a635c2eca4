"""What the spin-orbit stage costs: like the shapes stage, it reads the orbitals and takes a few."""

from ..shapes.cost import cost, demand

__all__ = ["cost", "demand"]
