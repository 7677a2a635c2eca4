"""What states are called: their symmetry, where they lie, and their character."""

from pydantic import BaseModel

TOLERANCE = 0.02  # Å, by which an operation of the point group may miss an atom


class Part(BaseModel):
    """One of the separate molecules of a structure."""

    formula: str
    atoms: list[int]
    """Counted from 1."""
