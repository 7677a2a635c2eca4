"""Optical excitations of closed shells, from the Bethe-Salpeter equation."""
