"""The self-consistent field: from free atoms to a minimum of the energy."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from ..basis.molecule import build_mole
from ..errors import InputError, ScfError
from ..integrals.sizes import Sizes
from ..linalg.algebra import Algebra
from ..linalg.matrix import Matrix
from ..runtime.log import log
from ..runtime.team import Team
from ..system import HARTREE
from ..task import Task
from . import Stability
from .cost import MeanFieldCost
from .determinant import Determinant, Space
from .guess import atomic_factors
from .potential import Potential, middling_potential, rough_potential
from .progress import Progress
from .solvers.diis import extrapolate, extrapolate_roughly
from .solvers.hessian import Hessian
from .solvers.history import History
from .solvers.newton import descend
from .solvers.stability import FLAT, screened_curvature, step_down
from .terms.exchange import Anchored, Exchange
from .terms.term import Density, Setup

GRADIENT = 2e-5  # largest norm of the orbital gradient, per 10 occupied orbitals in quadrature
MOST_DESCENTS = 12  # from one saddle point to the next
SAME_ENERGY = 1e-5  # Ha
LOW_TRIPLET = 1.0 / HARTREE  # with less curvature against flipping spins, the triplet is computed for comparison
COMPARISON_SLACK = 100.0  # its energy needs less of an SCF than levels do


@dataclass(frozen=True)
class Converged:
    mol: Any
    potential: Potential
    state: Determinant
    cycles: int
    remedied: bool
    """Whether the second-order solver was needed."""
    stability: Stability
    warnings: list[str]
    sigma_x: list[Matrix] | None
    """Between AOs, for each channel, if a hybrid's exchange has given it."""
    gradients: dict[str, float]
    """What is left of the orbital gradient, by its cause. No level is off by more."""
    triplet_curvature: float | None = None
    """Of a closed shell whose stability was tested."""

    @property
    def factors(self) -> list[Matrix]:
        return self.state.factors


@dataclass
class Solver:
    space: Space
    potential: Potential
    rough: Potential | None
    cycles: int
    progress: Progress
    unseen: float = 0.0
    """The gradient that the rough cycles may have left."""

    @cached_property
    def anchored(self) -> Anchored | None:
        if not (self.rough and self.potential.setup.task.numerics.anchored_exchange):
            return None
        return Anchored(
            self.space.team, self.potential.terms[Exchange], self.rough.terms[Exchange], self.progress.limit
        )

    def from_density(self, factors: Sequence[Matrix], counts: Sequence[int], limit: float, observe: Any) -> Determinant:
        """Iterate with DIIS. The result may not be converged."""
        space, first = self.space, self.rough or self.potential
        start = partial(space.determinant, space.lowest(space.fock(first(factors)), counts), first)
        history = partial(History, space, self.potential.setup.task.numerics.settled_orbitals)
        if not self.rough:
            return extrapolate(start(), first, limit / 2, (self.cycles + 1) // 2, observe, history())
        better = [self.potential.with_terms({Exchange: self.anchored}) if self.anchored else self.potential]
        if middling := middling_potential(self.potential, self.rough):
            better.insert(0, middling)
        state, self.unseen = extrapolate_roughly(
            start(), limit, self.cycles, observe, history(), rough=first, better=better, accurate=self.potential
        )
        return extrapolate(state, self.potential, limit / 2, (self.cycles + 1) // 2, observe, history())

    def stationary(self, state: Determinant) -> Determinant:
        """A converged state, by the second-order solver if it is not one yet."""
        progress = self.progress
        if state.gradient >= progress.limit:
            progress.is_descending = True
            state = descend(state, self.potential, progress.limit, self.cycles, progress)
        if state.gradient >= progress.limit:
            progress.save(state)
            raise ScfError(
                "The SCF did not converge, neither by DIIS nor by the second-order solver. Check the geometry, "
                "charge and spin (a system with no gap needs another --spin), or raise --scf-cycles."
            )
        return state

    def hessian(self, state: Determinant, flips_spin: bool = False) -> Hessian:
        return Hessian(state, self.rough or self.potential, None if self.rough else state.field, flips_spin)

    def minimum(self, state: Determinant) -> Determinant:
        """Follow each instability down, until there is none."""
        for _ in range(MOST_DESCENTS):
            hessian = self.hessian(state)
            curvature, mode = hessian.lowest_mode()
            if curvature > -FLAT or (start := step_down(hessian, mode, self.potential)) is None:
                return state
            before, state = state.energy, self.stationary(start)
            if state.energy > before - SAME_ENERGY:
                return state
        raise ScfError(
            f"The SCF is still on a saddle point after {MOST_DESCENTS} descents. Check the geometry, charge and spin."
        )

    def unrestricted(self, closed: Determinant) -> Determinant:
        """Let the two spins differ, if that lowers the energy."""
        hessian = self.hessian(closed, flips_spin=True)
        curvature, mode = hessian.lowest_mode()
        start = step_down(hessian, mode, self.potential) if curvature < -FLAT else None
        return self.stationary(start or self.space.determinant(closed.occupied * 2, self.potential))

    def closed_minimum(self, closed: Determinant) -> tuple[Determinant, float, list[str]]:
        """A stable closed shell, with its curvature against flipping spins and with warnings of lower open shells.

        Rotations that keep the shell closed cost Hartree energy on top of those that flip spins. So they need no test
        if those are stable.
        """
        hessian, warnings = self.hessian(closed, flips_spin=True), []
        curvature, mode = hessian.lowest_mode()
        if curvature < LOW_TRIPLET / 2 and (lower := self.minimum(closed)) is not closed:
            closed, hessian = lower, self.hessian(lower, flips_spin=True)
            curvature, mode = hessian.lowest_mode()
        if curvature < LOW_TRIPLET:
            (count,), limit = closed.counts, COMPARISON_SLACK * self.progress.limit
            factors = self.space.factors(closed.occupied * 2)
            triplet = self.from_density(factors, (count + 1, count - 1), limit, lambda state: None)
            triplet = descend(triplet, self.potential, limit, self.cycles, lambda state: None)
            if triplet.energy < closed.energy - SAME_ENERGY:  # converged or not, it is an upper bound
                gain = (closed.energy - triplet.energy) * HARTREE
                warnings.append(
                    f"The triplet lies lower than this closed shell, by {gain:.2f} eV in the mean field. "
                    "Take it with --spin 2."
                )
        if curvature < -FLAT and step_down(hessian, mode, self.potential):
            warnings.append(
                "A solution in which the two spins differ lies lower than this closed shell. "
                "Take it with --broken-symmetry."
            )
        return closed, curvature, warnings

    def sigma_x(self, state: Determinant) -> list[Matrix] | None:
        """Between AOs, if it is a multiple of a hybrid's exchange."""
        share, long_range, _ = self.potential.setup.functional.exact_exchange
        if not share or long_range or self.potential.setup.task.numerics.local_exchange:
            return None
        exchange = self.anchored or self.potential.terms[Exchange]
        return [matrix / share for matrix in exchange.evaluate(Density(state.factors))[1]]


def algebra_for(task: Task, team: Team) -> Algebra:
    return Algebra.fitting(team, MeanFieldCost(Sizes(task)).demand(), "The SCF")


def converge(
    task: Task, algebra: Algebra, folder: Path, guess: Sequence[Matrix] | None = None, slack: float = 1.0
) -> Converged:
    """`guess` holds the factors of a density to start from, and `slack` loosens the convergence."""
    system, settings, numerics, spins = task.system, task.settings, task.numerics, Sizes(task).spins
    mol = build_mole(system)
    space = Space.of(algebra, task, mol)
    potential = Potential.accurate(Setup(algebra, task, mol, space.dot([space.orthonormal], [space.orthonormal])))
    if system.electrons[0] > (size := space.orthonormal.shape[1]):
        raise InputError(f"The basis has only {size} independent functions. Choose a larger --basis.")
    rough = rough_potential(potential) if numerics.rough_scf else None
    limit = max(slack, numerics.scf_slack) * GRADIENT * max(1.0, sum(system.electrons) / 20) ** 0.5
    label = task.fingerprint + hashlib.sha256(system.positions.data).hexdigest()  # a relaxation has many SCFs
    progress = Progress(algebra, folder / "scf.h5", label, limit)
    solver = Solver(space, potential, rough, settings.scf_cycles, progress)
    factors = guess or progress.saved_factors() or atomic_factors(algebra, mol, 1 + bool(mol.spin))
    if progress.is_descending:
        state = space.determinant(space.occupied_by(factors), potential)
    else:
        state = solver.from_density(factors, system.electrons[: len(factors)], limit, progress)
    state, gradients = solver.stationary(state), {"rough_scf": solver.unseen} if rough else {}
    if spins > len(state.occupied):
        state = solver.unrestricted(state)

    stability: Stability = "tested" if settings.stability else "untested"
    if settings.stability and spins == 1 and screened_curvature(state, rough or potential) > 0:
        stability = "screened"
    curvature, warnings = None, list[str]()
    if stability == "tested" and spins == 1:
        state, curvature, warnings = solver.closed_minimum(state)
    elif stability == "tested":
        state = solver.minimum(state)
    log(f"The SCF has converged; its stability is {stability}")
    sigma_x = solver.sigma_x(state)
    gradients["scf_slack" if numerics.scf_slack else "scf"] = state.gradient
    gradients |= {"anchored_exchange": solver.anchored.error} if solver.anchored else {}
    gradients |= potential.setup.fit_errors
    cycles, remedied = progress.cycles, progress.is_descending
    return Converged(mol, potential, state, cycles, remedied, stability, warnings, sigma_x, gradients, curvature)
