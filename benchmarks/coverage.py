"""How often the 95% intervals hold the truth: python -m benchmarks.coverage [DRAWS] [ROW ...]"""

import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from benchmarks.common import fit, head, row

# isort: split
import numpy as np

from benchmarks import closed_forms

DRAWS = 100
PLATE = {"conductivity_steel": 25.0, "convection_0": 1500.0}
LAYERS = {"speed_left": 2000.0, "speed_right": 2600.0}


@dataclass(frozen=True)
class Experiment:
    """The noise is not stated to the fit. `drift` is its correlation from one reading to the next."""

    label: str
    make: Callable[..., closed_forms.Tables]
    truths: dict[str, float]
    noise: float
    drift: float = 0.0
    changes: dict[str, Any] = field(default_factory=dict)

    def draw(self, folder: Path, seed: int) -> tuple[list[bool], bool, int]:
        """Whether each interval holds its truth, whether the fit has failed, and its further solves."""
        built, _ = fit(**self.make(folder, self.noise, seed, self.drift), **self.changes)
        intervals = {name: (low, high) for name, *_, low, high in built.findings.estimates}
        held = [intervals[name][0] < true < intervals[name][1] for name, true in self.truths.items()]
        return held, any(note.is_failure for note in built.mesh.notes), built.extra_solves


EXPERIMENTS = (
    Experiment("Plate, 40 cells, 1 K", closed_forms.cooling, PLATE, 1.0),
    Experiment("Plate, 40 cells, 1 K that drifts", closed_forms.cooling, PLATE, 1.0, 0.8),
    Experiment("Plate, 8 cells, 0.1 K", closed_forms.cooling, PLATE, 0.1, changes={"mesh__cells": [8]}),
    Experiment("Layers, 144 cells, 3%", closed_forms.layers, LAYERS, 0.03),
    Experiment("Layers, 144 cells, 3% that drifts", closed_forms.layers, LAYERS, 0.03, 0.8),
    Experiment(
        "Layers, 119 lumped cells, 3%",
        closed_forms.layers,
        LAYERS,
        0.03,
        changes={"mesh__cells": [119], "problem__mass": "lumped"},
    ),
)


def main(draws: int = DRAWS, *rows: int) -> None:
    head(f"{draws} draws of noise", "Intervals that hold the truth", "Failed fits", "Further solves", "CPU seconds")
    with tempfile.TemporaryDirectory() as place:
        for experiment in [EXPERIMENTS[index] for index in rows] or EXPERIMENTS:
            began = time.process_time()
            held, failed, solves = zip(*(experiment.draw(Path(place), seed) for seed in range(draws)), strict=True)
            shares = zip(experiment.truths, np.mean(held, axis=0), strict=True)
            text, seconds = ", ".join(f"{name} {share:.0%}" for name, share in shares), time.process_time() - began
            row(experiment.label, text, sum(failed), float(np.median(solves)), f"{seconds / draws:.2f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
