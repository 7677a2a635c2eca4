"""Periodic DFT of the phosphorene monolayer, by PySCF: its relaxed cell and its gap."""
