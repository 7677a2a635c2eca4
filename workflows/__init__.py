"""The WorkChains, and the protocols that give their defaults."""
