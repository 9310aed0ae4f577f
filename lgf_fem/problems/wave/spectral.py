"""Pressure waves on a box of spectral elements (Komatitsch and Tromp, 1999), on one rank:

    m^2 (u_(n+1) - 2 u_n + u_(n-1)) / dt^2 = (L_x + L_y + L_z) u_n + f_n / W.

The nodes are the quadrature points, so the mass W is diagonal and the Laplacian is a sum of one along each axis.
The slowness m stays on the mesh's cells, which are about as many as the nodes. The adjoint takes the same steps
backwards, and the gradient by m^2 is  - W sum of w_n (u_(n+1) - 2 u_n + u_(n-1)) / dt^2.
"""

from dataclasses import replace
from functools import reduce

import numpy as np
from scipy import fft, sparse

from lgf_fem.backends.assembled.regions import Regions
from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array, Indices, Mask
from lgf_fem.geometry.settings import Selector
from lgf_fem.problems.inverse.revolve import backwards
from lgf_fem.problems.inverse.sensors import Sensors
from lgf_fem.problems.inverse.time_stepping import Respond, ShotResult, Simulator, allowed_bytes, memory_error, overflow
from lgf_fem.problems.inverse.unknowns.joint import Values
from lgf_fem.problems.wave.axis import Axis
from lgf_fem.problems.wave.stepper import Points, Stepper
from lgf_fem.problems.wave.survey import Survey, frequency_below, silent_source, source_signals
from lgf_fem.runtime import memory

# The absorbing layer needs a step this much below the limit of stability.
CFL_MARGIN = 0.95
# Regions can be fitted so closely that the step must be short for accuracy: waves then run 0.02% too fast.
STEPS_PER_PERIOD = 100
# The sources' band holds this share of their energy.
BAND_ENERGY = 1 - 1e-7
# A quick gradient sums over so few steps that the band's highest frequency is sampled this often in a period.
SAMPLES_PER_PERIOD = 2.2
BYTES_PER_NODE = 150


class Spectral(Simulator):
    name = "pressure"

    def __init__(self, survey: Survey, *, quick: bool) -> None:
        """A `quick` simulator computes in single precision, and sums its gradient over every few steps."""
        settings, regions = survey.settings, survey.regions
        self.mesh = mesh = regions.mesh
        self.shots = settings.shots
        self.counts = _cells_along_axes(regions)
        absorbing, fixed = (_sides(regions, getattr(settings, key), f"problem.{key}") for key in ("absorbing", "fixed"))
        if np.any(absorbing & fixed):
            raise InputError("problem.fixed: a side cannot be both fixed and absorbing.")
        degree = settings.degree
        assert degree is not None
        # The longest axis fills the kernel's vectors best.
        self.order = np.argsort(self.counts, kind="stable").tolist()
        ends = np.c_[mesh.low, mesh.high]
        self.axes = axes = [
            Axis(ends[k], self.counts[k], degree, absorbing[k], settings.layer, survey.pieces) for k in self.order
        ]
        needed = survey.share * BYTES_PER_NODE * float(np.prod([float(axis.count) * degree for axis in axes]))
        memory.require(needed, memory.available(), "problem.layer: the grid", "It is a length; make it less.")
        spans = ((mesh.centres - mesh.low) / (mesh.high - mesh.low) * self.counts).astype(int)
        self.cell_indices = tuple(spans.T[self.order])
        self.cells_to_nodes = [axis.from_cells() for axis in axes]
        self.weights = reduce(np.multiply.outer, [axis.weights for axis in axes])
        self.free = reduce(np.multiply.outer, [_free(axis, fixed[k]) for axis, k in zip(axes, self.order, strict=True)])
        highest_frequency = np.sqrt(sum(axis.highest for axis in axes)) / CFL_MARGIN
        slowness = float(survey.min_slowness.min())
        stable = replace(survey, split=1, min_steps=1).stable_times(highest_frequency / slowness, slowness)
        median_frequency = frequency_below(source_signals(settings, mesh, stable), stable, 0.5)
        has_regions = any(table.regions for table in settings.unknowns.values())
        min_steps = max(int(has_regions * STEPS_PER_PERIOD * median_frequency * stable[-1]), survey.min_steps)
        self.times = replace(survey, min_steps=min_steps).stable_times(highest_frequency / slowness, slowness)
        self._min_stable_slowness = self.times[1] * highest_frequency / 2
        self.signals = source_signals(settings, mesh, self.times)
        filters = [axis.filters(self.times[1], 1 / slowness, median_frequency) for axis in axes]
        self.stepper = Stepper(axes, filters, np.float32 if quick else np.float64)
        self._locate_points(survey)
        self.band = frequency_below(self.signals, self.times, BAND_ENERGY)
        self.every = max(int(1 / (SAMPLES_PER_PERIOD * self.band * self.times[1])), 1) if quick else 1
        self._plan_checkpoints(settings.memory_limit, survey.share)

    def min_stable_slowness(self, cells: Mask) -> float:
        """It is the same in all cells."""
        return self._min_stable_slowness

    def _locate_points(self, survey: Survey) -> None:
        mesh, settings = self.mesh, survey.settings
        # These refuse a point outside the mesh.
        Sensors(settings, mesh, survey.labels)
        survey.source_weights()
        self.sensors = self._points(np.array([mesh.frame.point(point, "") for point in settings.sensor_points]))
        self.sources = self._points(np.array([mesh.frame.point(source.at, "") for source in settings.sources]))
        if (silent := self._are_fixed(self.sources)).any():
            raise silent_source(int(silent.argmax()))
        self.is_sensor_fixed = self._are_fixed(self.sensors)
        self.sources_of_shot = [np.flatnonzero(np.array(settings.shot_of_each) == shot) for shot in self.shots]

    def _are_fixed(self, points: Points) -> Mask:
        return np.abs(points.weights * self.stepper.packed(self.free)[points.indices]).max(axis=1) < 1e-9

    def _points(self, points: Array) -> Points:
        by_axis = [axis.interpolation(points[:, k]) for axis, k in zip(self.axes, self.order, strict=True)]
        nodes, weights = zip(*by_axis, strict=True)
        corners = np.indices([self.axes[0].degree + 1] * len(nodes)).reshape(len(nodes), -1)
        indices = self.stepper.indices([along[:, corner] for along, corner in zip(nodes, corners, strict=True)])
        products = np.prod([along[:, corner] for along, corner in zip(weights, corners, strict=True)], axis=0)
        # A point on a node, or on a line of nodes, needs only a few of its entries.
        largest = np.argsort(-np.abs(products), axis=1)[:, : np.sum(np.abs(products) > 1e-12, axis=1).max()]
        return Points(np.take_along_axis(indices, largest, axis=1), np.take_along_axis(products, largest, axis=1))

    def _plan_checkpoints(self, limit: float | None, share: int) -> None:
        """Split the steps into `segments` whose accelerations fit in memory. `slots` checkpoints lead back to each."""
        stepper, steps = self.stepper, len(self.times)
        allowed = allowed_bytes(limit, memory.available(), share)
        field, state = (stepper.dtype.itemsize * size for size in (stepper.size, stepper.state_size))
        # In bytes: the working states, the arrays on the nodes, and the sensors' traces.
        fixed = 3 * state + 64 * stepper.size + 48 * steps * len(self.sensors.indices)
        if limit is not None and allowed < fixed + 3 * state + field:
            raise memory_error(share * (fixed + 3 * state + field))
        free_memory, kept = max(allowed - fixed, 3 * state + field), -(-steps // self.every)
        if kept * field > free_memory:
            kept = max(int(min(free_memory / 2, free_memory - 3 * state) / field), 1)
        self.slots = max(int((free_memory - kept * field) / state), 2)
        length = kept * self.every
        self.segments = [range(first, min(first + length, steps)) for first in range(0, steps, length)]
        # The accelerations of one segment.
        self._kept: Array | None = None

    def run(self, values: Values, respond: Respond, *, derive: bool, shots: range | None = None) -> ShotResult:
        slowness, stepper = values["slowness"], self.stepper
        squares = np.empty([axis.cells for axis in self.axes])
        squares[self.cell_indices] = slowness**2
        inverse = self.free * self.times[1] ** 2 / _along_axes(squares, self.cells_to_nodes)
        stepper.inverse[:] = stepper.packed(inverse)
        # Single precision has a narrow range, so loads are brought near 1 whatever the units.
        mobility = stepper.packed(inverse / self.weights)
        self.unit = float(mobility.max())
        self.mobility = mobility / self.unit
        outcome, sums = ShotResult({}, {}), np.zeros(stepper.size)
        for shot in range(len(self.shots)) if shots is None else shots:
            outcome.last[shot] = self._shoot(shot, respond, sums if derive else None)
        if derive:
            by_square = -self.weights * stepper.unpacked(sums) * self.every / self.times[1] ** 2
            on_cells = _along_axes(by_square, [matrix.T for matrix in self.cells_to_nodes])
            outcome.gradient["slowness"] = 2 * slowness * on_cells[self.cell_indices]
        return outcome

    def _loads(self, points: Points, rows: Array) -> tuple[tuple[Points, Array], float]:
        """For the kernel; and the factor on the field that they give."""
        size = float(np.abs(rows).max()) or 1.0
        driven = Points(points.indices, points.weights * self.mobility[points.indices])
        return (driven, np.ascontiguousarray(rows / size)), size * self.unit

    def _shoot(self, shot: int, respond: Respond, total: Array | None) -> Array:
        """Returns the shot's last field. With `total`, the adjoint runs too, and adds the gradient's sum to that."""
        stepper, steps, mine = self.stepper, len(self.times), self.sources_of_shot[shot]
        loads, size = self._loads(Points(self.sources.indices[mine], self.sources.weights[mine]), self.signals[:, mine])
        record = np.empty((steps, len(self.sensors.indices)))
        segments = [range(steps)] if total is None else self.segments
        if total is not None and self._kept is None:
            self._kept = stepper.zeros(stepper.size * -(-len(segments[0]) // self.every))

        def advance(segment: int, state: Array, kept: Array | None = None) -> Array:
            following = stepper.zeros(len(state))
            following[:] = state
            stepper.take_steps(following, segments[segment], loads, (self.sensors, record), kept, self.every)
            return following

        starts = backwards(advance, stepper.zeros(stepper.state_size), len(segments) - 1, self.slots)
        end = advance(*next(starts), None if total is None else self._kept)
        last = size * stepper.field(end, steps - 1).astype(float)
        # A state can be large, and the memory limit has no slot for this one.
        del end
        if not np.all(np.abs(record) < 1e30):
            raise overflow()
        seeds = respond(shot, size * record)
        if total is not None and seeds is not None:
            residuals, adjoint_size = self._loads(self.sensors, self._in_band(seeds))
            adjoint, sums = stepper.zeros(stepper.state_size), stepper.zeros(stepper.size)
            stepper.take_steps(adjoint, segments[-1], residuals, None, self._kept, self.every, sums)
            for segment, state in starts:
                advance(segment, state, self._kept)
                stepper.take_steps(adjoint, segments[segment], residuals, None, self._kept, self.every, sums)
            total += size * adjoint_size * sums.astype(float)
        return last

    def _in_band(self, seeds: Array) -> Array:
        """Noise above the sources' band adds nothing to the gradient, but a sum over some steps would alias it."""
        if self.every == 1:
            return seeds
        length = fft.next_fast_len(len(seeds) + 30 * self.every, real=True)
        folded = 1 / (self.every * self.times[1]) - self.band
        gains = np.clip((folded - fft.rfftfreq(length, self.times[1])) / (folded - self.band), 0, 1)
        spectra = fft.rfft(np.ascontiguousarray(seeds.T / (size := np.abs(seeds).max() or 1.0), np.float32), length)
        spectra *= np.sin(np.pi / 2 * gains) ** 2
        return size * fft.irfft(spectra, length)[:, : len(seeds)].T.astype(float)

    def on_nodes(self, last: dict[int, Array]) -> list[Array]:
        matrices, indices = [], []
        for axis, k in zip(self.axes, self.order, strict=True):
            distinct, index = np.unique(self.mesh.points[:, k], return_inverse=True)
            nodes, weights = axis.interpolation(distinct)
            entries = (np.repeat(np.arange(len(nodes)), nodes.shape[1]), nodes.ravel())
            matrices.append(sparse.csr_array((weights.ravel(), entries), shape=(len(nodes), len(axis.weights))))
            indices.append(index)
        return [_along_axes(self.stepper.unpacked(field), matrices)[tuple(indices)] for field in last.values()]


def _along_axes(values: Array, matrices: list[sparse.csr_array]) -> Array:
    """Apply the tensor product of one matrix for each axis."""
    for axis, matrix in enumerate(matrices):
        rows = np.moveaxis(values, axis, 0)
        values = np.moveaxis((matrix @ rows.reshape(len(rows), -1)).reshape(-1, *rows.shape[1:]), 0, axis)
    return values


def _free(axis: Axis, fixed: Mask) -> Array:
    free = np.ones(len(axis.weights))
    free[[0, -1]] = ~fixed
    return free


def _cells_along_axes(regions: Regions) -> list[int]:
    mesh = regions.mesh
    extent, sides = mesh.high - mesh.low, np.ptp(mesh.points[mesh.corners], axis=1)
    counts = np.round(extent / sides[0]).astype(int)
    is_even = np.allclose(sides, extent / counts, rtol=1e-4, atol=0) and np.prod(counts) == len(mesh.cells)
    if mesh.order == 2 or not is_even or not np.isclose(mesh.volumes.sum(), extent.prod(), rtol=1e-4, atol=0):
        raise InputError("problem.degree: spectral elements need a box of equal bricks: no simplices or mesh.order.")
    return counts.tolist()


def _sides(regions: Regions, where: list[Selector] | None, key: str) -> Mask:
    """For each axis, whether the region has its low side and its high one."""
    mesh = regions.mesh
    if where is None:
        return np.zeros((mesh.dimension, 2), dtype=bool)

    def on_side(corners: Indices) -> Indices:
        centres = mesh.points[corners].mean(axis=1)[..., None]
        return np.sum(np.abs(centres - np.c_[mesh.low, mesh.high]) < 1e-6 * (mesh.high - mesh.low)[:, None], axis=0)

    selected, whole = on_side(regions.whole_facets(where, key).corners), on_side(mesh.boundary[0])
    if np.any((selected > 0) & (selected < whole)):
        raise InputError(f"{key}: with spectral elements this must be whole sides of the box.")
    return selected > 0
