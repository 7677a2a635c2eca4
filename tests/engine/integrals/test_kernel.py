"""The compiled integrals, in every build that this processor runs."""

from functools import cache
from itertools import product

import mpmath as mp
import numpy as np
import pytest
from pyscf import df, gto
from pyscf.dft import gen_grid, radi
from support import case

from aiida_lowgw.engine.basis.molecule import build_mole, shells_of_atom
from aiida_lowgw.engine.basis.shells import Shells
from aiida_lowgw.engine.integrals.few_orbitals import FewOrbitals, Reach
from aiida_lowgw.engine.integrals.half_transform import Half
from aiida_lowgw.engine.integrals.kernel import Kernel, Metric, usable_builds
from aiida_lowgw.engine.integrals.points import PointIntegrals, becke_cells
from aiida_lowgw.engine.integrals.tiling import Tiling
from aiida_lowgw.engine.integrals.values import ao_values
from aiida_lowgw.engine.system import Shell

builds = pytest.mark.parametrize("build", usable_builds())


def placed(mol):
    basis = {str(atom): shells_of_atom(mol, atom) for atom in range(mol.natm)}
    return Shells.place(basis, list(basis), mol.atom_coords())


@pytest.fixture(scope="module")
def pair():
    mol = gto.M(atom="P 0 0 0; H 0.4 0.9 1.1", basis={"P": "cc-pvdz", "H": "def2-qzvp"})
    return mol, df.make_auxmol(mol, "def2-tzvp-ri")


def everything(pair, metric, build):
    ao, aux = map(placed, pair)
    block = Kernel(ao, ao, aux, metric, build).block(range(len(ao)), range(len(ao)), np.arange(len(aux)))
    return block.transpose(1, 2, 0)


@builds
def test_limits_are_libcints_coulomb_and_overlap(pair, build):
    coulomb, overlap = (df.incore.aux_e2(*pair, name) for name in ("int3c2e", "int3c1e"))
    assert np.abs(everything(pair, Metric(), build) - coulomb).max() < 1e-11
    assert np.abs(everything(pair, Metric(60.0), build) - coulomb).max() < 1e-11
    assert np.abs(everything(pair, Metric(0.0), build) - overlap).max() < 1e-8  # libcint's own screening
    assert np.abs(everything(pair, Metric(1e-3), build) / (2e-6 * np.pi) - overlap).max() < 1e-3 * overlap.max()


@builds
def test_attenuated_operator(pair, build):
    with pair[0].with_range_coulomb(0.33):
        expected = df.incore.aux_e2(*pair)
    assert np.abs(everything(pair, Metric(omega=0.33), build) - expected).max() < 1e-11


@pytest.fixture(scope="module")
def far_apart():
    """Most atoms are multipoles to the others' products, but not all of their functions."""
    atoms = [(("H", "Li", "H")[k % 3], (0.3 * k**1.5, 2.5 * (k % 4), 0.4 * k)) for k in range(18)]
    mol = gto.M(atom=atoms, basis={"Li": "sto-3g", "H": "6-31g**"})
    return mol, df.make_auxmol(mol, {"Li": "def2-svp-ri", "H": "def2-universal-jfit"})


@builds
@pytest.mark.parametrize("omega", [0.0, 0.33])
@pytest.mark.parametrize("case", ["pair", "far_apart"])
def test_contractions_equal_those_of_libcints_integrals(request, case, omega, build):
    mol, auxmol = request.getfixturevalue(case)
    with mol.with_range_coulomb(omega):
        integrals = df.incore.aux_e2(mol, auxmol)
    ao, aux, random = placed(mol), placed(auxmol), np.random.default_rng(1)
    kernel, shells = Kernel(ao, ao, aux, Metric(omega=omega), build), range(len(ao))
    density, vector = random.normal(size=(ao.size,) * 2), random.normal(size=aux.size)
    density += density.T
    assert kernel.project(shells, shells, density) == pytest.approx(np.tensordot(density, integrals), abs=1e-9)
    half = kernel.potential(shells, shells, vector)
    assert (half + half.T) / 2 == pytest.approx(integrals @ vector, abs=1e-9)


def exact_integrals(momenta, exponents, centers, cutoff, components):
    """Cartesian McMurchie-Davidson in 60 digits, with G_n by numerical differentiation of G_0."""
    a, b, c = map(mp.mpf, exponents)
    (first, second, third), p = (mp.matrix(list(center)) for center in centers), a + b
    middle, alpha = (a * first + b * second) / p, p * c / (p + c)
    apart, rho = middle - third, mp.sqrt(alpha) * cutoff

    def g0(t):
        x = mp.sqrt(t)
        return mp.sqrt(mp.pi) / (2 * x) * (mp.erf(x) - mp.erf(x + rho) / 2 - mp.erf(x - rho) / 2)

    slopes = list(mp.diffs(g0, alpha * mp.norm(apart) ** 2, sum(momenta)))

    @cache
    def r(powers, n=0):
        axis = next((k for k in range(3) if powers[k]), None)
        if axis is None:
            return (2 * alpha) ** n * slopes[n]
        one, two = (tuple(t - step * (k == axis) for k, t in enumerate(powers)) for step in (1, 2))
        return apart[axis] * r(one, n + 1) + (one[axis] * r(two, n + 1) if one[axis] else 0)

    @cache
    def hermite(shifts, exponent):
        """The Hermite coefficients of Π (x + shift) exp(−exponent x²)."""
        if not shifts:
            return (mp.mpf(1),)
        e = (0, *hermite(shifts[1:], exponent), 0, 0)
        return tuple(e[t] / (2 * exponent) + shifts[0] * e[t + 1] + (t + 1) * e[t + 2] for t in range(len(shifts) + 1))

    def terms(l, m, exponent):
        powers = [(x, y, l - x - y) for x in range(l, -1, -1) for y in range(l - x, -1, -1)]
        column = gto.cart2sph(l)[:, m] * gto.gto_norm(l, float(exponent))
        return [(power, weight) for power, weight in zip(powers, column, strict=True) if abs(weight) > 1e-14]

    def cartesian(i, j, k):
        axes = []
        for x in range(3):
            bra = hermite((middle[x] - first[x],) * i[x] + (middle[x] - second[x],) * j[x], p)
            ket = [(-1) ** t * value for t, value in enumerate(hermite((0,) * k[x], c))]
            axes.append(np.convolve(np.array(bra), np.array(ket)))
        return mp.fsum(axes[0][t] * axes[1][u] * axes[2][v] * r((t, u, v)) for t, u, v in np.ndindex(*map(len, axes)))

    factor = 2 * mp.pi**2.5 / (p * c * mp.sqrt(p + c)) * mp.exp(-a * b / p * mp.norm(first - second) ** 2)
    triples = (product(*map(terms, momenta, component, exponents)) for component in components)
    return [
        float(factor * mp.fsum(u * v * w * cartesian(i, j, k) for (i, u), (j, v), (k, w) in own)) for own in triples
    ]


@pytest.mark.parametrize("momenta", [(0, 0, 0), (1, 0, 1), (2, 1, 2), (3, 2, 3), (4, 4, 6)], ids=str)
@pytest.mark.parametrize(
    ("scale", "distance", "cutoff"),
    [
        (1, 0.05, 1.0),
        (1, 0.5, 0.4),
        (1, 1.2, 1.9),
        (1, 1.9, 1.9),
        (1, 5.2, 5.67),
        (1, 7.5, 5.67),
        (0.08, 6.0, 5.67),
        (40, 5.7, 5.67),
    ],
)
def test_truncated_metric_against_high_precision(momenta, scale, distance, cutoff):
    exponents, random = scale * np.array([0.9, 1.3, 1.7]), np.random.default_rng(7)
    centers = np.array([[0.2, -0.1, 0.3], [-0.15, 0.1, -0.2], [0.48, 0.6, 0.64]]) * [
        [scale**-0.5],
        [scale**-0.5],
        [distance],
    ]
    components = [[random.integers(2 * l + 1) for l in momenta] for _ in range(2)]
    with mp.workdps(60):
        expected = exact_integrals(momenta, exponents, centers, cutoff, components)
    shells = [
        Shells.place({"x": [Shell(l=l, exponents=[exponent], coefficients=[[1]])]}, ["x"], center[None])
        for l, exponent, center in zip(momenta, exponents, centers, strict=True)
    ]
    for build in usable_builds():
        block = Kernel(*shells, Metric(cutoff), build).block(range(1), range(1), np.arange(1))
        assert [block[k, i, j] for i, j, k in components] == pytest.approx(expected, abs=1e-10, rel=0)


@pytest.mark.parametrize("build", usable_builds())
def test_values_and_gradients_against_pyscf(build):
    system = case("water-paper", basis="cc-pV5Z").system
    shells, points = (
        Shells.place(system.basis, system.kinds, system.positions),
        np.random.default_rng(0).normal(size=(149, 3)),
    )
    expected = build_mole(system).eval_gto("GTOval_sph_deriv1", points).transpose(0, 2, 1)
    assert np.abs(ao_values(shells, np.arange(len(shells)), points, True, build) - expected).max() < 1e-11


@builds
def test_point_charges_and_a_fit(pair, build):
    mol, random = df.make_auxmol(pair[0], df.aug_etb(pair[0], 3.0)), np.random.default_rng(2)
    points, charges, vector = 3 * random.normal(size=(37, 3)), random.normal(size=37), random.normal(size=mol.nao)
    expected = gto.intor_cross("int2c2e", gto.fakemol_for_charges(points), mol)
    integrals = PointIntegrals(placed(mol), build)
    assert integrals.project(points, charges) == pytest.approx(charges @ expected, abs=1e-5)  # erfc(POINT_REACH)
    assert integrals.potential(points, vector) == pytest.approx(expected @ vector, abs=1e-5)


@builds
def test_a_few_orbitals(pair, build):
    mol, ao = df.make_auxmol(pair[0], df.aug_etb(pair[0], 3.0)), Tiling.build(placed(pair[0]), 20, 0.3)
    levels, orbitals = (np.random.default_rng(3).normal(size=(pair[0].nao, count)) for count in (9, 2))
    expected = np.einsum("mnp,mi,nk->ikp", df.incore.aux_e2(pair[0], mol), orbitals, levels, optimize=True)
    integrals, own = FewOrbitals(ao, placed(mol), Metric(), levels[ao.shells.order], build), orbitals[ao.shells.order].T
    pairs = Reach(ao, 1e-14).of(np.abs(own).max(axis=0))[0]
    assert integrals.with_orbitals(pairs, own, np.arange(mol.nbas)) == pytest.approx(expected, abs=1e-8)


@builds
@pytest.mark.parametrize("count", [1, 6, 13, 41])
@pytest.mark.parametrize("is_stored", [False, True])
def test_the_half_transform_with_contracted_functions_and_some_left_out(pair, build, count, is_stored):
    mol, random = df.make_auxmol(pair[0], "def2-svp"), np.random.default_rng(4)
    ao, aux, orbitals = Tiling.build(placed(pair[0]), 20, 0.3), placed(mol), random.normal(size=(pair[0].nao, count))
    pairs, shells = np.column_stack(np.tril_indices(len(ao))), np.arange(len(aux))
    active = random.random((len(pairs), len(aux))) < 0.7
    exact = df.incore.aux_e2(pair[0], mol)[np.ix_(ao.shells.order, ao.shells.order)]
    half, kept = Half(ao, orbitals, np.arange(len(orbitals)), aux.size, build), np.zeros(exact.shape)
    for (i, j), own in zip(pairs, active, strict=True):
        functions = aux.functions_of(shells[own])
        block = exact[ao.slices[i], ao.slices[j], functions]
        kept[ao.slices[i], ao.slices[j], functions], kept[ao.slices[j], ao.slices[i], functions] = (
            block,
            block.transpose(1, 0, 2),
        )
        if is_stored:
            half.add_block(np.array([i, j]), functions, np.ascontiguousarray(block.transpose(2, 0, 1)))
    if not is_stored:
        half.compute(pairs, aux, shells, Metric(), active)
    assert np.abs(half.values - kept.transpose(0, 2, 1) @ orbitals).max() < 1e-9


@builds
def test_the_cells_give_the_weights_of_pyscfs_grid(build):
    water = gto.M(atom="O 0 0 0; H 0.76 0 0.59; H -0.76 0 0.59")
    atomic = gen_grid.gen_atomic_grids(water, level=0)
    points, weights = gen_grid.get_partition(water, atomic, radi.treutler_atomic_radii_adjust, concat=False)
    radii = np.sqrt(radi.BRAGG_RADII[water.atom_charges()])
    ratio = radii[:, None] / radii
    cells = becke_cells(points[1], water.atom_coords(), np.clip((ratio.T - ratio) / 4, -0.5, 0.5), build)
    assert atomic["H"][1] * cells[1] / cells.sum(axis=0) == pytest.approx(weights[1], abs=1e-8)
