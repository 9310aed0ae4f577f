"""How many steps a pulse of heat needs before finer steps show its error.

A step keeps the energy of a briefer pulse, but not its time. Halving the step can leave that error just as it is.
"""

import numpy as np

from lgf_fem.backends.assembled.regions import Regions
from lgf_fem.core.ranks import Array
from lgf_fem.problems.heat.conditions import Conditions
from lgf_fem.problems.heat.settings import Heat

MAX_SPLIT_STEPS = 4096
# An inflow is resolved if its means over the steps misplace at most this share of its heat.
MAX_MISPLACED = 0.4


def split_for_pulses(settings: Heat, regions: Regions, times: Array) -> int:
    """The least power of two by which the steps must be split."""
    steps = len(times) - 1
    signals = [one.flux for one in settings.boundaries] + [one.value for one in settings.sources]
    if not 0 < 2 * steps <= MAX_SPLIT_STEPS or not any(isinstance(signal, list | str) for signal in signals):
        return 1
    finest = 2 ** int(np.log2(MAX_SPLIT_STEPS / steps))
    fine_times = np.linspace(0, times[-1], finest * steps + 1)
    split = 1
    for inflow in Conditions(settings.boundaries, settings.sources, regions, fine_times).inflows:
        if inflow.signal.varies:
            heat = regions.mesh.ranks.add(np.array([np.abs(inflow.at(n)).sum() for n in range(1, len(fine_times))]))
            while _misplaced(heat.reshape(split * steps, -1)) > MAX_MISPLACED * heat.sum():
                split *= 2
    return split


def _misplaced(by_step: Array) -> float:
    return float(np.abs(by_step - by_step.mean(axis=1, keepdims=True)).sum())
