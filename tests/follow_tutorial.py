"""Runs the commands of docs/tutorial.md in an empty folder, and checks their output: `follow_tutorial.py DIR`."""

import os
import re
import subprocess
import sys
from pathlib import Path

TUTORIAL = Path(__file__).parent.parent / "docs" / "tutorial.md"
NUMBER = re.compile(r"-?\d+\.\d+")
TOLERANCE = 0.011  # of numbers that are shown to two digits


def is_shown(expected, printed):
    """Ids and the widths of columns may differ."""
    words = [re.sub(r"^ *\d+ |\s", "", NUMBER.sub("#", line)) for line in (expected, printed)]
    pairs = zip(NUMBER.findall(expected), NUMBER.findall(printed), strict=False)
    return words[0] == words[1] and all(abs(float(a) - float(b)) < TOLERANCE for a, b in pairs)


if __name__ == "__main__":
    folder, output = sys.argv[1], ""
    environment = os.environ | {"AIIDA_PATH": folder, "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    for kind, block in re.findall(r"(?ms)^```(bash|text)\n(.*?)^```", TUTORIAL.read_text()):
        if kind == "bash":
            ended = subprocess.run(["bash", "-ec", block], cwd=folder, env=environment, capture_output=True, text=True)
            output = ended.stdout + ended.stderr
            assert ended.returncode == ("status 1" in block), output
            continue
        for line in (line for line in block.splitlines() if line.strip(" ─…")):
            assert any(is_shown(line, printed) for printed in output.splitlines()), f"{line}\nis not in\n{output}"
    print("ok: the tutorial")
