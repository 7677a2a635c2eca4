"""Ranks and threads, the machine's limits, and files. It knows no physics."""
