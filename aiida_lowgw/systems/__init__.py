"""Structures: read from files, downloaded or built; and made ready for the engine."""
