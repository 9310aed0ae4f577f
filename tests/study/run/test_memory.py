"""A run leaves no array to the garbage collector, which counts objects and not bytes, and so may come far too late."""

import gc

import numpy as np
import pytest

from lgf_fem.study.run.callback import Callback
from lgf_fem.study.run.optimization import Destination, run_study
from tests.support import ALONE, study


def shapes_in(holders):
    """Also in dicts and tuples of arrays alone, which the collector does not list."""
    for one in gc.get_referents(*holders):
        if isinstance(one, np.ndarray):
            yield one.shape
        elif isinstance(one, dict | tuple) and not gc.is_tracked(one):
            yield from shapes_in([one])


class Collector(Callback):
    """Finds the arrays that only cycles hold, among what some solves have left."""

    left = None

    def solved(self, record):
        if record.solve == 3:
            gc.collect()
            gc.disable()
        if record.solve == 8:
            gc.set_debug(gc.DEBUG_SAVEALL)
            gc.collect()
            self.left = list(shapes_in(gc.garbage))
            self.stop = True


@pytest.fixture
def collector():
    yield Collector()
    gc.set_debug(0)
    gc.garbage.clear()
    gc.enable()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["strip", "l-bracket", "echo"])
def test_solves_frames_and_checkpoints_leave_no_arrays_behind(tmp_path, collector, name):
    settings = study(name, output__checkpoint_seconds=0.0, output__every=1, output__pictures=False)
    run_study(settings, tmp_path, Destination(tmp_path), ALONE, collector)
    assert collector.left == []
