"""Run the jobs of a JSON list, with blocks so small that little molecules are spread over ranks."""

import json
import sys
from pathlib import Path

from aiida_lowgw.engine.job import Job
from aiida_lowgw.engine.main import communicator
from aiida_lowgw.engine.runner import run_stage
from aiida_lowgw.engine.separable import factorised, fit, interpolation

factorised.BLOCK = fit.BLOCK = interpolation.BLOCK = 96

if __name__ == "__main__":
    path, reports = Path(sys.argv[1]), []
    for document in json.loads(path.read_text()):
        job = Job.model_validate(document)
        job.parents[job.stage].mkdir(exist_ok=True)
        reports.append(run_stage(job, job.parents[job.stage], comm := communicator(job.resources)))
    if comm is None or comm.rank == 0:
        path.with_name("reports.json").write_text(json.dumps(reports))
