"""Turns a stage's `output.json` into nodes, or names why there is none."""

from __future__ import annotations

import json
import re
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from aiida import orm
from aiida.engine import ExitCode
from aiida.parsers import Parser

from aiida_lowgw.engine.job import OUTPUT
from aiida_lowgw.engine.periodic.monolayer import Monolayer
from aiida_lowgw.engine.runtime.log import STARTED, last_words
from aiida_lowgw.engine.settings import Settings
from aiida_lowgw.engine.stages import STAGES
from aiida_lowgw.systems.molecule import FORCE_FIELD_NOTE
from aiida_lowgw.systems.phosphorene import Cell

from .allocations import CUT_OFF
from .base import STDERR, STDOUT
from .nodes import cell_node, molecule_of, structure_node

# What a job that could not write a result leaves in its logs.
SIGNS = (
    (f"{CUT_OFF}|already completing", 400, "Its allocation ended before it did. Give a longer --walltime."),
    (
        r"DUE TO TIME LIMIT|walltime \d+ exceeded|TERM_RUNLIMIT",
        400,
        "The scheduler ended the job at its wall time. Give a longer --walltime.",
    ),
    (
        r"oom[-_]kill|[Oo]ut [Oo]f [Mm]emory|TERM_MEMLIMIT",
        420,
        "The job ran out of memory. Give a lower --memory, or use fewer ranks per machine.",
    ),
    (r"No space left on device|Disk quota exceeded", 430, "The disk is full. Free some space, then run again."),
    (
        r"Fatal error in \w*Init_thread|An error occurred in MPI_Init",
        300,  # often the fault of one node or one job, so it is tried again
        f"MPI failed to start; the job's {STDERR} has its reasons. "
        "Check that the launcher and modules given to lowgw setup belong to the MPI library that mpi4py loads.",
    ),
)
NOT_STARTED = r"[^\n]*(?:command not found|No such file or directory|Permission denied|No module named)[^\n]*"
SCHEDULER_STATUSES = {120: 400, 110: 420}


class StageParser(Parser):
    @cached_property
    def _retrieved(self) -> orm.FolderData:
        return self.retrieved

    def _text(self, name: str | None) -> str:
        try:
            return self._retrieved.base.repository.get_object_content(name or "", mode="rb").decode(errors="replace")
        except OSError:
            return ""

    def _exit(self, status: int, message: str) -> ExitCode:
        return ExitCode(status, message, invalidates_cache=True)

    def parse(self, **kwargs: Any) -> ExitCode:
        try:
            output = json.loads(self._text(OUTPUT))
            if "error" in output:
                return self._exit(int(output["error"]["status"]), str(output["error"]["message"]))
            report = dict(output["report"])
        except (ValueError, KeyError, TypeError):
            return self._diagnose()
        if spectra := report.pop("spectra", None):
            arrays = orm.ArrayData()
            arrays.set_array("levels", np.array([[one["spin"], one["index"]] for one in spectra], dtype=int))
            arrays.set_array("curves", np.array([one["curves"] for one in spectra], dtype=np.float32))
            self.out("spectra", arrays)
        if shapes := report.pop("shapes", None):
            self.out("shapes", orm.ArrayData({name: np.array(values) for name, values in shapes.items()}))
        if positions := report.pop("positions", None):
            start = self.node.inputs.structure
            molecule = molecule_of(start)
            if self.node.inputs.settings.get("free_atoms") == "all":
                molecule.notes = [note for note in molecule.notes if not note.startswith(FORCE_FIELD_NOTE)]
            self.out(
                "output_structure",
                structure_node(replace(molecule, positions=np.array(positions, dtype=float)), start.label),
            )
        if STAGES[str(self.node.get_option("stage"))].is_periodic:
            self.out("output_structure", cell_node(Cell.of(Monolayer(*(report[name] for name in Monolayer._fields)))))
            report["basis"] = self.node.inputs.settings.get("basis", Settings().basis)
        self.out("output_parameters", orm.Dict(report))
        return ExitCode(0)

    def _diagnose(self) -> ExitCode:
        log = "\n".join(
            self._text(name)[-20000:] for name in (self.node.get_option("scheduler_stderr"), STDOUT, STDERR)
        )
        if match := re.search(r"lowgw-engine: error (\d+): (.*)", log):
            return self._exit(int(match[1]), match[2])
        for pattern, status, message in SIGNS:
            if re.search(pattern, log) or SCHEDULER_STATUSES.get(self.node.exit_status or 0) == status:
                return self._exit(status, message)
        # Login scripts print such lines too, so they count only in the launcher's own log, and if no engine spoke.
        if STARTED not in self._text(STDOUT) and (faults := re.findall(NOT_STARTED, self._text(STDERR)[-20000:])):
            return self._exit(
                220,
                f"The engine or its launcher did not start: {faults[-1].strip()[-200:]}. "
                "Install aiida-lowgw on that computer, and check the path and modules given to lowgw setup.",
            )
        return self._exit(
            300,
            f"The engine was killed before it finished ({last_words(log)}). Run again to resume; "
            "if memory ran out, give a lower --memory.",
        )
