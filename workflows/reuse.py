"""Finding work that is already done, and removing its large files.

AiiDA's own cache would need a change to the profile's settings, and would miss whenever an
irrelevant setting differs. Stages are found by the fingerprint of what they depend on instead.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from aiida import orm

from aiida_lowgw.calculations.base import GONE
from aiida_lowgw.calculations.lookup import FINGERPRINT, RUN, newest_with
from aiida_lowgw.calculations.nodes import molecule_of, prepare_nodes
from aiida_lowgw.engine.job import Job, stages_of
from aiida_lowgw.engine.stages import STAGES

WITH_ORBITALS = tuple(name for name, stage in STAGES.items() if stage.keeps_orbitals)
SAME_JOB = ("resources", "memory_per_rank_mb")


def find_stage(
    job: Job, computer: orm.Computer, parents: Mapping[str, orm.RemoteData], options: Mapping[str, Any] | None
) -> tuple[orm.CalcJobNode | None, orm.RemoteData | None]:
    """A finished stage with these very parents; or else the folder of the last unfinished attempt.

    With `options`, a finished stage counts only if it had the same ranks, threads and memory.
    """
    attempt = None
    for node in newest_with(FINGERPRINT, job.fingerprint()):
        own = {stage: folder.uuid for stage, folder in node.inputs.parents.items()} if "parents" in node.inputs else {}
        if own != {stage: folder.uuid for stage, folder in parents.items()} or "remote_folder" not in node.outputs:
            continue
        folder = node.outputs.remote_folder
        if node.is_finished_ok and "output_structure" in node.outputs:
            return node, None  # a relaxation's result is a node, and needs no folder
        if folder.computer.uuid != computer.uuid or folder.base.extras.get(GONE, False) or not node.is_terminated:
            continue
        if not node.is_finished_ok:
            attempt = attempt or folder
        elif options is None or all(node.get_option(key) == options.get(key) for key in SAME_JOB):
            return node, None
    return None, attempt


def run_key(
    structure: orm.StructureData,
    settings: Any,
    relax: Mapping[str, Any] | None,
    files: Mapping[str, orm.SinglefileData],
) -> str:
    """The fingerprints of a run's last stages, and of its relaxation."""
    prepared, parts = prepare_nodes(structure, settings, files), list[str]()
    for job in (one.job() for one in prepared.runs):
        stages = stages_of(job.settings)
        parts += map(job.fingerprint, stages[stages.index("self_energy") :])
    return "+".join(parts + ([prepare_nodes(structure, relax, files).job().fingerprint("relax")] if relax else []))


def finished_runs(key: str) -> list[orm.WorkChainNode]:
    """Newest first."""
    return [run for run in newest_with(RUN, key) if run.is_finished_ok]


def with_same_words(
    runs: Iterable[orm.WorkChainNode], structure: orm.StructureData, record: Mapping[str, Any] | None
) -> orm.WorkChainNode | None:
    """The first run whose result shows the title and the notes of this structure's file, and this `record`."""

    def words(node: orm.StructureData) -> tuple[str, list[str]]:
        return node.description, molecule_of(node).notes

    def is_same(run: Any) -> bool:
        has_record = record is None or ("record" in run.inputs and run.inputs.record.get_dict() == record)
        return has_record and words(run.inputs.structure) == words(structure)

    return next(filter(is_same, runs), None)


def clean(calculations: Iterable[orm.ProcessNode], keep: tuple[str, ...] = WITH_ORBITALS) -> int:
    """Remove the folders of ended stages. Orbitals are small and dear, and so stay by default."""
    folders: dict[int | None, list[orm.RemoteData]] = {}
    for node in calculations:
        if (
            isinstance(node, orm.CalcJobNode)
            and node.is_terminated
            and node.get_option("stage") not in keep
            and "remote_folder" in node.outputs
        ):
            folder = node.outputs.remote_folder
            if not folder.base.extras.get(GONE, False) and folder.computer.is_configured:
                folders.setdefault(folder.computer.pk, []).append(folder)
    for own in folders.values():
        with own[0].get_authinfo().get_transport() as transport:
            for folder in own:
                if transport.path_exists(folder.get_remote_path()):
                    transport.rmtree(folder.get_remote_path())
                folder.base.extras.set(GONE, True)
                folder.creator.base.caching.is_valid_cache = False  # type: ignore[union-attr]
    return sum(map(len, folders.values()))
