"""The CalcJobs. They differ in the stage that they run, and so in the `parents` that they need."""

from .base import StageCalculation


class DftCalculation(StageCalculation):
    """Orbitals, their energies, v_xc and Σx."""

    STAGE = "dft"


class IntegralsCalculation(StageCalculation):
    """M, V and the block-sparse (μν|P) in the truncated Coulomb metric."""

    STAGE = "integrals"


class ScreeningCalculation(StageCalculation):
    """χ⁰ and W on the minimax grid."""

    STAGE = "screening"


class SelfEnergyCalculation(StageCalculation):
    """Σ, its continuation and the G0W0 energies."""

    STAGE = "self_energy"


class Evgw0Calculation(StageCalculation):
    """The evGW0 loop."""

    STAGE = "evgw0"


class EvgwCalculation(StageCalculation):
    """The evGW loop, in which W follows the energies too."""

    STAGE = "evgw"


class CoreCalculation(StageCalculation):
    """The 1s levels, with W at real frequencies."""

    STAGE = "core"


class BseCalculation(StageCalculation):
    """Optical excitations from the Bethe-Salpeter equation."""

    STAGE = "bse"


class RelaxCalculation(StageCalculation):
    """Relaxes the hydrogens, or all atoms, with the functional and D3."""

    STAGE = "relax"


class PeriodicCalculation(StageCalculation):
    """Relaxes the cell of the phosphorene monolayer, and gives its PBE gap. It needs `kpoints`."""

    STAGE = "periodic"
    THREADS_ONLY = True


class CheckCalculation(StageCalculation):
    """Checks that the engine and MPI work on a computer."""

    STAGE = "check"


CALCULATIONS = {kind.STAGE: kind for kind in StageCalculation.__subclasses__()}
