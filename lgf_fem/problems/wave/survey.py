"""The sources of a wave study as signals in time, and the time step that a march needs."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from lgf_fem.backends.assembled.mesh import DistributedMesh
from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array
from lgf_fem.io.measurements.settings import MAX_STEPS
from lgf_fem.problems.inverse.signals import Sampling, Varying
from lgf_fem.problems.wave.settings import Wave


@dataclass(frozen=True)
class Division:
    """How much finer than the study's own a march is."""

    # Each time step is split in so many.
    split: int = 1
    # Before that, there are at least so many, unless the study gives the steps.
    least_steps: int = 1
    # Each spectral element is cut into so many along each axis.
    pieces: int = 1


def stable_times(settings: Wave, highest: float, slowness: float, split: int, least: int = 1) -> Array:
    """Central differences are stable while  dt x the `highest` angular frequency <= 2,  which is that at `slowness`.

    Unless the study gives the steps, there are at `least` so many.
    """
    time = settings.time
    assert time.end is not None
    needed = int(np.ceil(time.end * highest / 2))
    if needed > (time.steps or MAX_STEPS):
        bound = "slowness {:g}" if settings.speed is None else "speed {1:g}"
        raise InputError(
            f"problem.time.steps: the march would be unstable at the {bound.format(slowness, 1 / slowness)}, which "
            f"needs at least {needed:,} steps. Take more steps, or narrow the bounds."
        )
    return np.linspace(0, time.end, split * (time.steps or min(max(needed, least), MAX_STEPS)) + 1)


def source_signals(settings: Wave, mesh: DistributedMesh, times: Array) -> Array:
    """A column for each source. A sine or a Ricker pulse is smooth; any other signal is averaged about each time."""
    around = Sampling(np.r_[0, times], np.r_[0, (times[1:] + times[:-1]) / 2, times[-1]])
    columns, known = [], dict[str, Array]()
    for index, source in enumerate(settings.sources):
        key, shape = f"problem.sources[{index}]", source.shape
        if source.signal is not None or str(shape) not in known:
            sampling = Sampling(times) if source.signal is None else around
            varying = Varying(shape, mesh.frame.point(source.at, key)[None], sampling, mesh, key)
            known[str(shape)] = np.concatenate([varying.at(n) for n in range(len(sampling.times))])[-len(times) :]
        columns.append(source.amplitude * known[str(shape)])
        if not columns[-1].any():
            raise silent(index)
    signals = np.stack(columns, axis=1)
    # From rest, the first step is half an impulse.
    signals[0] /= 2
    return signals


def silent(index: int) -> InputError:
    return InputError(f"problem.sources[{index}]: this source is silent, or lies on a fixed boundary.")


def frequency_below(signals: Array, times: Array, share: float) -> float:
    """The frequency under which each signal has a share of its energy."""
    length = fft.next_fast_len(4 * len(times))
    energy = np.cumsum(np.abs(fft.rfft(signals, length, axis=0)) ** 2, axis=0)
    return float(max(np.argmax(np.all(energy >= share * energy[-1], axis=1)), 1) / (length * times[1]))
