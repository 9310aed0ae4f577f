"""A short run on voxels: python -m tests.backends.voxel.on_ranks FOLDER. Prints the peak memory of any rank."""

import gc
import sys
import tracemalloc
from pathlib import Path

from tests.support import ROOT, WORLD, study

# isort: split
from lgf_fem.core import streaming
from lgf_fem.results import archive
from lgf_fem.results.destination import Destination
from lgf_fem.study.run.callback import Callback
from lgf_fem.study.run.optimization import run_study

# On a grid of a test's size, pieces of the usual size would be the whole.
streaming.MAX_ROWS_UNDER_WAY = archive.VARIABLES_PER_PIECE = 2**11


def run(folder, solves, cells, resume=False):
    changes = {"mesh__cells": cells, "problem__filter_radius": 0.1, "solver__tolerance": 1e-7}
    settings = study("block", optimizer__max_solves=solves, problem__symmetry=[{"y": 0.0}], **changes)
    run_study(settings, ROOT, Destination(folder, resume), WORLD, Callback())
    # A model is in a reference cycle, and would otherwise count towards the next run by chance.
    gc.collect()


run(Path(sys.argv[1], "warm-up"), 1, [8, 8, 8])
tracemalloc.start()
run(Path(sys.argv[1], "run"), 1, [61, 43, 41])
run(Path(sys.argv[1], "run"), 2, [61, 43, 41], resume=True)
peak = WORLD.max(tracemalloc.get_traced_memory()[1])
if WORLD.rank == 0:
    print(peak)
