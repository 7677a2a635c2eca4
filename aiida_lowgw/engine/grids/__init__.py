"""Minimax grids, the Remez solver that made them, and their transforms."""
