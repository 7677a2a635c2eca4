"""The compiled kernel, and two- and three-centre integrals in tiles."""
