"""The points and the fit of the separable form of the three-centre integrals."""
