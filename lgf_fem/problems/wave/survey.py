"""The sources of a wave study as signals in time, and the time step that is stable."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, sparse

from lgf_fem.backends.assembled.mesh import DistributedMesh
from lgf_fem.backends.assembled.points import interpolation
from lgf_fem.backends.assembled.regions import Regions
from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array
from lgf_fem.io.measurements.settings import MAX_STEPS
from lgf_fem.problems.inverse.signals import KnownSignal, Sampling
from lgf_fem.problems.wave.settings import Wave


@dataclass(frozen=True)
class Survey:
    """What a simulator of waves is built from."""

    settings: Wave
    regions: Regions
    # The lowest slowness that each cell may get.
    min_slowness: Array
    # They start the message about each sensor.
    labels: list[str]
    # So many simulators, one on each rank, divide the study's memory limit.
    share: int
    # Each time step is split in so many, and each spectral element is cut into so many along each axis.
    split: int = 1
    pieces: int = 1
    # Before that split there are at least so many steps, unless the study gives them.
    min_steps: int = 1

    def stable_times(self, highest: float, slowness: float) -> Array:
        """The CFL condition is  dt x the `highest` angular frequency <= 2,  and that is the one at `slowness`."""
        time = self.settings.time
        assert time.end is not None
        needed = int(np.ceil(time.end * highest / 2))
        if needed > (time.steps or MAX_STEPS):
            bound = f"slowness {slowness:g}" if self.settings.speed is None else f"speed {1 / slowness:g}"
            raise InputError(
                f"problem.time.steps: the time stepping would be unstable at the {bound}, which needs at least "
                f"{needed:,} steps. Take more steps, or narrow the bounds."
            )
        return np.linspace(0, time.end, self.split * (time.steps or min(max(needed, self.min_steps), MAX_STEPS)) + 1)

    def source_weights(self) -> sparse.csr_array:
        """A row for each source, on the mesh's nodes. A source outside the mesh is refused."""
        keys = [f"problem.sources[{index}].at" for index in range(len(self.settings.sources))]
        return interpolation(self.regions.mesh, [source.at for source in self.settings.sources], keys)


def source_signals(settings: Wave, mesh: DistributedMesh, times: Array) -> Array:
    """A column for each source. A sine or a Ricker pulse is smooth; any other signal is averaged about each time."""
    around = Sampling(np.r_[0, times], np.r_[0, (times[1:] + times[:-1]) / 2, times[-1]])
    columns, known = [], dict[str, Array]()
    for index, source in enumerate(settings.sources):
        key, shape = f"problem.sources[{index}]", source.shape
        if source.signal is not None or str(shape) not in known:
            sampling = Sampling(times) if source.signal is None else around
            varying = KnownSignal(shape, mesh.frame.point(source.at, key)[None], sampling, mesh, key)
            known[str(shape)] = np.concatenate([varying.at(n) for n in range(len(sampling.times))])[-len(times) :]
        columns.append(source.amplitude * known[str(shape)])
        if not columns[-1].any():
            raise silent_source(index)
    signals = np.stack(columns, axis=1)
    # From rest, the first step is half an impulse.
    signals[0] /= 2
    return signals


def silent_source(index: int) -> InputError:
    return InputError(f"problem.sources[{index}]: this source is silent, or lies on a fixed boundary.")


def frequency_below(signals: Array, times: Array, share: float) -> float:
    """The frequency under which each signal has a share of its energy."""
    length = fft.next_fast_len(4 * len(times))
    energy = np.cumsum(np.abs(fft.rfft(signals, length, axis=0)) ** 2, axis=0)
    return float(max(np.argmax(np.all(energy >= share * energy[-1], axis=1)), 1) / (length * times[1]))
