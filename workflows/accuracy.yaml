# Mean absolute errors in eV, as benchmarks/nature.py measured them. A test holds them to its results.
ionization:
  errors: {ionization_potential: 0.18}
  note: "{ionization_potential:.2f} eV in the first ionization potential, on average over 13 small molecules against near-full CI."
optical:
  errors: {singlet: 0.24, triplet: 0.28}
  note: "{singlet:.2f} eV in the lowest singlet and {triplet:.2f} eV in the lowest triplet, on average over 9 small molecules against QUEST."
xps:
  errors: {binding_energy: 0.18, shift: 0.13}
  note: "{binding_energy:.2f} eV in 1s energies from C to F and {shift:.2f} eV in their shifts, on average over 11 levels against experiment."
