"""GW on your own PySCF calculation, without AiiDA: python examples/with_pyscf.py"""

from pyscf import dft, gto

from aiida_lowgw.engine import run_gw

mol = gto.M(atom="O 0 0 0; H 0.7571 0 0.5861; H -0.7571 0 0.5861", basis="def2-SVP", verbose=0)
mf = dft.RKS(mol, xc="pbe").run()
result = run_gw(mf, ri_basis="def2-SVP-RIFIT", cutoff=3.0, points=20)

for level in result.levels:
    print(f"{level.label:7} {level.ks:9.3f} {level.g0w0:9.3f}  Z = {level.z:.2f}")
print(f"HOMO: {result.homo:.4f} eV")
