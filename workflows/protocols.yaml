# Each protocol gives defaults for the settings of engine/settings.py. Without `xc`, it starts from PBE.
fast:
  basis: def2-SVP
  ri_basis: def2-SVP-RIFIT
  points: 14
balanced:
  basis: def2-TZVPP
  ri_basis: def2-TZVPP-RIFIT
  points: 20
stringent:
  basis: def2-QZVP
  ri_basis: def2-QZVPP-RIFIT
  cutoff: 12.0  # at 3 Å, hydrocarbons are 10 meV off in this RI set
  points: 30
paper:
  basis: def2-QZVP
  ri_basis: def2-TZVPPD-RIFIT
  points: 30
  continuation: pade
  algorithm: tensor
  subspace: 0
phosphorene:
  basis: aug-cc-pVDZ
  ri_basis: aug-cc-pVDZ-RIFIT
  points: 14
  evgw0: true
core:
  basis: cc-pCVTZ
  ri_basis: auto  # no RIFIT set has functions for the core
  xc: 0.45*hf+0.55*pbe,pbe
  cutoff: .inf
  points: 24
  core: all
ionization:
  basis: aug-cc-pVTZ
  basis_limit: true
  xc: pbe38
  cutoff: .inf
  points: 16
optical:
  basis: aug-cc-pVTZ
  xc: 0.85*hf+0.15*pbe,pbe
  cutoff: .inf
  points: 16
  bse: 5
  bse_spin: both
  tda: true
xps:
  basis: cc-pCVTZ
  ri_basis: auto
  xc: blyp
  cutoff: .inf
  points: 24
  core: all
  hedin_shift: true
