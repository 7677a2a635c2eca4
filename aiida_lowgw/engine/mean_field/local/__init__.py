"""Exchange in a large system, from localised orbitals."""
