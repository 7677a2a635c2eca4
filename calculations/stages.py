"""The CalcJobs, one for each stage that the engine declares: `DftCalculation`, `SelfEnergyCalculation` and so on."""

from typing import Any

from aiida_lowgw.engine.stage import Stage
from aiida_lowgw.engine.stages import STAGES

from .base import StageCalculation


def _calculation(stage: Stage) -> Any:
    name = "".join(map(str.capitalize, stage.name.split("_"))) + "Calculation"
    attributes = {"STAGE": stage.name, "__doc__": stage.summary, "__module__": __name__}
    return type(StageCalculation)(name, (StageCalculation,), attributes)  # type: ignore[misc]


CALCULATIONS = {name: _calculation(stage) for name, stage in STAGES.items()}
globals().update({kind.__name__: kind for kind in CALCULATIONS.values()})  # entry points and checkpoints name them
