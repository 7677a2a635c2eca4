"""Basis sets, ECPs and RI sets; their shells in space; orbitals in them; the PySCF molecule."""
