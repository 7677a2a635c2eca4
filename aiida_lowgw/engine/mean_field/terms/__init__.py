"""The terms of the Kohn-Sham potential, and the integrals that they are made of."""
