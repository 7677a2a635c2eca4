"""How fast `lowgw results` is: `listing.py AIIDA_HOME`. It adds copies of the runs there, until there are 3,000."""

from __future__ import annotations

import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

from harness import save

from aiida_lowgw.engine.runtime.machine import find_program

STORED = (750, 1500, 3000)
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


def timed(program: str, *arguments: Any) -> float:
    start = time.perf_counter()
    subprocess.run([str(find_program(program)), *map(str, arguments)], check=True, stdout=subprocess.DEVNULL)
    return round(time.perf_counter() - start, 2)


if __name__ == "__main__":
    os.environ["AIIDA_PATH"] = str(home := Path(sys.argv[1]).resolve())
    (home / "copy_runs.py").write_text(COPY)
    results: dict[str, Any] = {"help": timed("lowgw", "--help")}
    for stored in STORED:
        timed("verdi", "run", home / "copy_runs.py", stored)
        commands = {"list": (), "export": (home / "all.csv",)}
        results[f"{stored} runs"] = {key: timed("lowgw", "results", key, *rest) for key, rest in commands.items()}
        save("listing", results)
