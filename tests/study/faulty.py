"""The lgf command with a fault from the fourth solve on: python -m tests.study.faulty FAULT ARGUMENTS"""

import errno
import os
import sys

from lgf_fem.cli import main
from lgf_fem.problems.topology.model import TopologyModel

fault, evaluate = sys.argv.pop(1), TopologyModel.evaluate


def full_disk(descriptor):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def faulty(model, x, context):
    rank = model.mesh.ranks.rank
    if context.solve_index == 3:
        if fault == "solver":
            model.equilibrium.stiffness.system.ksp.setTolerances(rtol=1e-14, max_it=1)
        elif fault == "disk" and rank == 0:
            os.fsync = full_disk
        elif fault == "exception" and rank == 1:
            raise KeyError("alone")
    return evaluate(model, x, context)


TopologyModel.evaluate = faulty
main()
