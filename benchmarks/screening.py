"""A screening study through the daemon: `screening.py FOLDER [COUNT]`. FOLDER becomes its AiiDA home.

The list has small molecules, ions, radicals and five bad rows. On the way the daemon is restarted and a job is killed.
Then the runs are copied until there are 3,000, to time `lowgw results`. Given the same FOLDER again, it goes on.
"""

from __future__ import annotations

import csv
import json
import os
import subprocess
import sys
import time
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from harness import save
from rdkit import Chem, rdBase

from aiida_lowgw.engine.runtime.machine import find_program

BAD = ("C1CC", "C(C)(C)(C)(C)C", "[Na+].[Cl-]", "not a molecule", "")
ATOMS, ENDS = ("C", "N", "O", "S"), ("", "F", "Cl", "[NH3+]", "[O-]", "[CH2]", "[O]", "C", "N", "O", "=C", "=O", "#N")
STORED = (750, 1500, 3000)
PAUSE = 60  # seconds between looks at the study
COPY = """
import sys
from aiida import orm
from aiida.manage import get_manager
from aiida.orm.entities import EntityTypes
from aiida_lowgw.results.queries import runs
found, storage = [run.node for run in runs() if run.document], get_manager().get_profile_storage()
sources = [(node, node.outputs.output_parameters) for node in found[:300]]
rows = [
    dict(node_type=n.node_type, process_type=n.process_type, user_id=n.user.pk, attributes=n.base.attributes.all)
    for pair in sources for n in pair
]
rows = [dict(rows[k % len(rows)]) for k in range(2 * (int(sys.argv[1]) - len(found)))]
ids = storage.bulk_insert(EntityTypes.NODE, rows, allow_defaults=True)
link = {"type": "return", "label": "output_parameters"}
storage.bulk_insert(EntityTypes.LINK, [link | {"input_id": a, "output_id": b} for a, b in zip(ids[::2], ids[1::2])])
"""


def molecules(count: int) -> list[str]:
    """The smallest chains with some end groups, shuffled."""
    chains = ["".join(atoms) for length in (1, 2) for atoms in product(ATOMS, repeat=length)]
    with rdBase.BlockLogs():
        parsed = [
            Chem.MolFromSmiles(f"{start}{chain}{end}") for start in ("", "F", "C") for chain in chains for end in ENDS
        ]
    sizes = {Chem.MolToSmiles(one): Chem.AddHs(one).GetNumAtoms() + 2 * one.GetNumAtoms() for one in parsed if one}
    return np.random.default_rng(0).permutation(sorted(sizes, key=lambda text: (sizes[text], text))[:count]).tolist()


def call(program: str, *arguments: Any) -> str:
    return subprocess.run(
        [str(find_program(program)), *map(str, arguments)], check=True, stdout=subprocess.PIPE, text=True
    ).stdout


def timed(*arguments: Any) -> float:
    start = time.perf_counter()
    call("lowgw", *arguments)
    return round(time.perf_counter() - start, 2)


def processes(word: str) -> list[psutil.Process]:
    """Those of this AiiDA home."""
    found = [p for p in psutil.process_iter(["cmdline", "environ"]) if word in (p.info["cmdline"] or ())]
    return [p for p in found if (p.info["environ"] or {}).get("AIIDA_PATH", "").startswith(os.environ["AIIDA_PATH"])]


def follow(pk: int, count: int, record: Path) -> list[list[float]]:
    """At each look: the runs that are done, and the process id and the processor time of the daemon's worker."""
    looks, faults = json.loads(record.read_text()) if record.exists() else ([], ["restart", "kill"])
    while True:
        study = json.loads(call("lowgw", "results", "show", pk, "--json"))
        looks += [[len(study["runs"]), worker.pid, sum(worker.cpu_times()[:2])] for worker in processes("worker")]
        print(looks[-1:], faults, flush=True)
        if study["complete"]:
            return looks
        if faults[:1] == ["restart"] and len(study["runs"]) > 0.4 * count:
            call("verdi", "daemon", faults.pop(0))
        elif faults == ["kill"] and (engines := processes("input.json")):
            getattr(engines[0], faults.pop(0))()
        record.write_text(json.dumps([looks, faults]))
        time.sleep(PAUSE)


def per_molecule(looks: list[list[float]]) -> float:
    """The daemon's processor seconds, which is the cost that could grow with the database."""
    steps = np.diff(looks, axis=0)
    runs, _, seconds = steps[steps[:, 1] == 0].sum(axis=0)
    return round(seconds / runs, 2)


def submit(home: Path, count: int) -> int:
    if not (note := home / "id").exists():
        rows = [(f"m{k}", text) for k, text in enumerate((*molecules(count), *BAD))]
        with (home / "list.csv").open("w", newline="") as file:
            csv.writer(file).writerows([("name", "smiles"), *rows])
        options = ("--protocol", "fast", "--concurrent", 3, "--clean", "--submit")
        note.write_text(call("lowgw", "batch", home / "list.csv", *options))
    return int(note.read_text())


if __name__ == "__main__":
    home, count = Path(sys.argv[1]).resolve(), int(sys.argv[2]) if sys.argv[2:] else 300
    home.mkdir(parents=True, exist_ok=True)
    os.environ["AIIDA_PATH"] = str(home)
    os.environ["PATH"] += f"{os.pathsep}{Path(sys.executable).parent}"  # for verdi daemon restart
    pk = submit(home, count)
    looks = follow(pk, count, home / "looks.json")
    call("verdi", "daemon", "stop")
    study, third = json.loads(call("lowgw", "results", "show", pk, "--json")), len(looks) // 3
    results: dict[str, Any] = {
        "runs": len(study["runs"]),
        "ions": sum(bool(run["settings"]["charge"]) for run in study["runs"]),
        "radicals": sum(bool(run["settings"]["spin"]) for run in study["runs"]),
        "with_level_warnings": sum(any("MO" in text for text in run["warnings"]) for run in study["runs"]),
        "failed": {one["name"]: one["message"].replace(str(home), "") for one in study["failed"]},
        "daemon_seconds_first_third": per_molecule(looks[:third]),
        "daemon_seconds_last_third": per_molecule(looks[-third - 1 : -1]),
    }
    save("screening", results)
    (home / "copy_runs.py").write_text(COPY)
    for stored in STORED:
        call("verdi", "run", home / "copy_runs.py", stored)
        results[f"{stored} runs"] = {
            "list": timed("results", "list"),
            "export": timed("results", "export", home / "all.csv"),
        }
        save("screening", results)
