"""The `lowgw.gw` WorkChain from a script: verdi run examples/with_verdi.py STRUCTURE [CODE]

The default code is the one that the first `lowgw run` registers. Use `submit` for the daemon.
"""

import sys

from aiida.engine import run_get_node
from aiida.plugins import WorkflowFactory

structure, code = sys.argv[1], sys.argv[2] if len(sys.argv) > 2 else "lowgw@lowgw-localhost"
builder = WorkflowFactory("lowgw.gw").get_builder_from_protocol(
    code, structure, protocol="fast", overrides={"levels": [3, 2], "evgw0": True}, options={"threads": 1}
)
outputs, node = run_get_node(builder)
print(f"HOMO: {outputs['output_parameters']['homo']:.4f} eV; see lowgw results show {node.pk}")
