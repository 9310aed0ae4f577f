"""What `benchmarks.lightest` runs in processes of their own:  plain STUDY FOLDER  or  stress FOLDER EDGE."""

import sys
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import lgf_fem
from lgf_fem.core.ranks import Ranks, RootOnly
from lgf_fem.solid.analysis import analyse
from lgf_fem.solid.analysis_model import AnalysisModel
from lgf_fem.study.part.design import Design
from lgf_fem.study.run.shaping import SCHEDULES

# Without the flow a stage gets so many times its solves, or else its part would only be heavier.
PLAIN_SOLVES = 2


def plain(study: str, folder: str) -> None:
    usual = SCHEDULES[3]
    longer = {name: PLAIN_SOLVES * getattr(usual, name) for name in ("window", "max_first_solves", "max_solves")}
    SCHEDULES[3] = replace(usual, **longer)
    lgf_fem.run(study, folder, overrides={"flow.mode": "off"}, force=True, verify=True, progress=False)


def stress(folder: str, edge: str) -> None:
    """Prints the stress over its limit, on the mesh of `lgf verify --cell-size EDGE`. Its modes would take long."""
    design = Design(Path(folder))
    model = AnalysisModel.of(design.meshed(design.shape(), edge=float(edge)), design.analysable())
    [check] = analyse(RootOnly(Ranks(MPI.COMM_SELF), lambda: model), lambda _: None, with_modes=False).checks
    print(f"{len(model.grid.cells)} cells, edges of {model.median_edge:.3g}:", check.value / check.limit)


if __name__ == "__main__":
    {"plain": plain, "stress": stress}[sys.argv[1]](*sys.argv[2:])
