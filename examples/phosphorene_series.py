"""Submit the paper's series to a cluster: verdi run examples/phosphorene_series.py CODE [LARGEST_L]

Each size gets the cost model's resources, if `lowgw setup` was told the cores and memory of a machine.
"""

import sys

from aiida import orm
from aiida.engine import submit
from aiida.plugins import WorkflowFactory

largest = int(sys.argv[2]) if len(sys.argv) > 2 else 15
builder = WorkflowFactory("lowgw.phosphorene").get_builder_from_protocol(sys.argv[1], range(4, largest + 1))
builder.concurrent, builder.clean_workdir = orm.Int(4), orm.Bool(True)
print(submit(builder).pk)
