"""From the numbers, formulas and tables of a study to values at some points, at each time step."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
from scipy import sparse

from lgf_fem.backends.assembled.mesh import DistributedMesh
from lgf_fem.core.errors import InputError, within
from lgf_fem.core.formula import Formula
from lgf_fem.core.ranks import Array
from lgf_fem.io.measurements.settings import Column
from lgf_fem.problems.inverse import averages
from lgf_fem.problems.inverse.settings import Signal

# To choose its quadrature in time, a formula in space and time is sampled at so many points, so often.
PROBES = 8
PROBE_SAMPLES = 2**14
MAX_CACHED_MEANS = 10**7


@dataclass(frozen=True)
class Sampling:
    """What a simulator takes from a signal at each of its `times`.

    Without `edges`, the value then. With them, each time has the mean between two edges, except that the first
    keeps its value. With `ahead`, each mean from the third time on is carried half a step forward, as BDF2 needs.
    """

    times: Array
    edges: Array | None = None
    ahead: bool = False

    @classmethod
    def before(cls, times: Array, *, ahead: bool = False) -> "Sampling":
        """Over the step that leads to each time."""
        return cls(times, times, ahead) if len(times) > 1 else cls(times)

    @classmethod
    def around(cls, times: Array) -> "Sampling":
        """Over half a step either way, within the run."""
        return cls(times, np.r_[times[0], (times[1:-1] + times[2:]) / 2, times[-1]]) if len(times) > 1 else cls(times)

    def of_table(self, knots: Array) -> sparse.csr_array:
        """From the values at the knots to those at the time steps."""
        if self.edges is None:
            return averages.table_values(knots, self.times)
        means = sparse.vstack([averages.table_values(knots, self.times[:1]), averages.table_means(knots, self.edges)])
        return self.extrapolation @ sparse.csr_array(means)

    @property
    def extrapolation(self) -> sparse.csr_array:
        half = 0.5 * self.ahead * (np.arange(len(self.times)) > 1)
        return sparse.csr_array(sparse.diags_array([1 + half, -half[1:]], offsets=[0, -1]))


class KnownSignal:
    """A known signal at some points of the mesh. A table keeps its end values beyond its ends."""

    def __init__(self, signal: Signal, points: Array, sampling: Sampling, mesh: DistributedMesh, key: str) -> None:
        ranks, times = mesh.ranks, sampling.times
        self.at: Callable[[int], Array]
        with within(key):
            formula = None if isinstance(signal, list | Column) else Formula(str(signal))
            self.varies = formula is None or "t" in formula.used
            if self.varies and len(times) == 1:
                raise InputError("this varies in time, and the problem is steady. Add problem.time.")
            coordinates = mesh.frame.file_points(points)
            if formula is not None and not self.varies:
                constant = formula(coordinates)
                self.at, extremes = lambda _: constant, constant
            elif formula is not None and formula.used != {"t"}:
                self.at = _in_space_and_time(formula, coordinates, sampling, mesh)
                rows = map(self.at, range(len(times) if len(points) else 0))
                extremes = np.array([(row.min(), row.max()) for row in rows])
            else:
                series = extremes = series_of(signal, sampling)
                self.at = lambda step: np.full(len(points), series[step])
            self.low, self.high = ranks.min(extremes), ranks.max(extremes)
            if ranks.any(np.isnan(extremes)) or not -1e100 < self.low <= self.high < 1e100:
                raise InputError("this is not finite at every point and time.")


def series_of(signal: Signal, sampling: Sampling) -> Array:
    """For a signal that is the same everywhere."""
    if isinstance(signal, list):
        knots, values = np.array(signal).T
        return sampling.of_table(knots) @ values
    formula = Formula(str(signal), "t")

    def at(times: Array) -> Array:
        return formula(np.zeros((len(times), 0)), times)

    if sampling.edges is None:
        return at(sampling.times)
    window, times, weights = averages.adapted_rule(lambda times: at(times)[:, None], sampling.edges)
    return sampling.extrapolation @ np.r_[at(sampling.times[:1]), np.bincount(window, weights * at(times))]


def _in_space_and_time(
    formula: Formula, points: Array, sampling: Sampling, mesh: DistributedMesh
) -> Callable[[int], Array]:
    if sampling.edges is None:
        return lambda step: formula(points, sampling.times[step])
    rules = [(sampling.times[:1], np.ones(1)), *_rules(formula, _probes(points, mesh), sampling.edges)]

    def mean(step: int) -> Array:
        return sum(
            (weight * formula(points, time) for time, weight in zip(*rules[step], strict=True)), np.zeros(len(points))
        )

    cached = cache(mean) if len(points) * len(rules) <= MAX_CACHED_MEANS else lru_cache(4)(mean)
    return lambda step: 1.5 * cached(step) - 0.5 * cached(step - 1) if sampling.ahead and step > 1 else cached(step)


def _probes(points: Array, mesh: DistributedMesh) -> Array:
    """Points that stand for all, whatever the partition: some spread along a slant, and the one nearest the middle."""
    whole = np.concatenate(mesh.ranks.collect(points))
    ordered = whole[np.lexsort((*whole.T, whole @ [1, 0.6180339887, 0.4142135624]))]
    middle = np.argmin(np.sum((ordered - ordered.mean(axis=0)) ** 2, axis=1))
    return ordered[np.r_[np.linspace(0, len(whole) - 1, PROBES - 1).astype(int), middle]]


def _rules(formula: Formula, probes: Array, edges: Array) -> list[tuple[Array, Array]]:
    """For each window, the times and weights of the shortest rule that gives the probes their true means."""

    def at(times: Array) -> Array:
        return np.stack([formula(np.broadcast_to(point, (len(times), 3)), times) for point in probes], axis=1)

    window, times, weights = averages.adapted_rule(at, edges, PROBE_SAMPLES)
    means = np.stack([np.bincount(window, weights * values) for values in at(times).T], axis=1)
    allowed, order = 1e-4 * np.abs(means).max(), np.argsort(window, kind="stable")
    rules = []
    for index, samples in enumerate(np.split(order, np.cumsum(np.bincount(window))[:-1])):
        short = (averages.gauss_rule(count, *edges[index : index + 2]) for count in (2, 8))
        good = (rule for rule in short if np.all(np.abs(rule[1] @ at(rule[0]) - means[index]) <= allowed))
        rules.append(next(good, (times[samples], weights[samples])))
    return rules


def at_start(value: float | str, points: Array, mesh: DistributedMesh, key: str) -> Array:
    """A number or a formula in space."""
    return KnownSignal(value, points, Sampling(np.zeros(1)), mesh, key).at(0)
