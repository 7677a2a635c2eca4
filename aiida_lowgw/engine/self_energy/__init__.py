"""Σ, its continuation, the quasiparticle equation and evGW0."""
