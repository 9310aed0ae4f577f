"""Topology studies with and without the flow: mpirun -n 2 python -m benchmarks.topology [oc] [STUDY ...]"""

import sys

from benchmarks.common import head, optimize, reaching, row, say

# isort: split
import numpy as np

STUDIES = [
    "grey-mbb",
    "corner",
    "bridge",
    "mast",
    "beam",
    "heat-sink",
    "inverter",
    "stool",
    "cooler",
    "grey-cantilever",
    "bracket",
    "arch",
    "shaft",
]


def suite(kind: str, names: list[str]) -> None:
    head(
        "Study",
        "Plain, 200 solves",
        "Solves to it",
        "Seconds, plain",
        "Seconds to it",
        "Flow, 200 solves",
        "Change",
        "Greyness",
    )
    counts = []
    for name in names:
        optimizer = {"kind": kind, "max_solves": 200, "tolerance": 0.0}
        _, plain = optimize(name, optimizer=optimizer, flow__mode="off")
        model, flow = optimize(name, optimizer=optimizer)
        target, end = plain.result.objective, flow.result.objective
        solves, seconds = reaching(flow, target)
        counts.append(solves)
        figures = (
            plain.state.history[-1].seconds,
            seconds,
            f"{end:.5g}",
            f"{(end - target) / abs(target):+.2%}",
        )
        row(name, f"{target:.5g}", solves, *figures, f"{model.metrics()['greyness']:.1%}")
        if name == "grey-cantilever":
            reference = reaching(flow, 0.3209)[0], reaching(plain, 0.3209)[0]
    say(f"\nMedian solves to the plain objective: {np.median(counts):g}.")
    if "grey-cantilever" in names:
        say(f"The cantilever reaches 0.3209 after {reference[0]} solves with the flow and {reference[1]} without.")


def against_oc() -> None:
    head("Study", "100 plain OC steps", "Solves to it, OC and flow", "Solves to it, defaults")
    for name in ("grey-mbb", "grey-cantilever"):
        optimizer = {"kind": "oc", "max_solves": 101, "tolerance": 0.0}
        target = optimize(name, optimizer=optimizer, flow__mode="off")[1].result.objective
        runs = optimize(name, target=target, optimizer=optimizer), optimize(name, target=target)
        row(name, f"{target:.5g}", *(reaching(driver, target)[0] for _, driver in runs))


if __name__ == "__main__":
    chosen = [name for name in sys.argv[1:] if name != "oc"]
    suite(
        "oc" if "oc" in sys.argv else "mma",
        chosen or [n for n in STUDIES if n != "inverter" or "oc" not in sys.argv],
    )
    if len(sys.argv) == 1:
        against_oc()
