"""The list of stages. A run takes those that its settings want, in this order."""

from pkgutil import resolve_name

from .stage import Stage

_DECLARATIONS = (
    "mean_field:DFT",
    "integrals:INTEGRALS",
    "screening:SCREENING",
    "self_energy:SELF_ENERGY",
    "methods.evgw0:EVGW0",
    "methods.evgw:EVGW",
    "methods.core:CORE",
    "methods.bse:BSE",
    "methods.rpa:RPA",
    "methods.spin_orbit:SPIN_ORBIT",
    "methods.shapes:SHAPES",
    "mean_field.geometry:RELAX",
    "periodic:PERIODIC",
    "check:CHECK",
)
STAGES: dict[str, Stage] = {
    stage.name: stage for stage in (resolve_name(f"{__package__}.{declaration}") for declaration in _DECLARATIONS)
}
