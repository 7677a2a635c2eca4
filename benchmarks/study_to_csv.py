"""A study's JSON on standard input, as a small CSV of our own values alone."""

import csv
import json
import sys

if __name__ == "__main__":
    study = json.load(sys.stdin)
    axes, writer = [axis for axis, _ in study["scan"]], csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(["cas", "formula", *axes, "homo_eV", "lumo_eV"])
    for run in study["runs"]:
        values = (run["variant"][axis] for axis in axes)
        writer.writerow([run["name"], run["formula"], *values, f"{run['homo']:.4f}", f"{run['lumo']:.4f}"])
