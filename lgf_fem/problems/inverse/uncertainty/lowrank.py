"""The uncertainty of fields, from a Gauss-Newton Hessian of low rank.

Readings cannot tell the value of a single cell, so an error bar needs a prior. Here the logarithm of a field varies
smoothly, over a tenth of its extent. All unknowns are written as R z, with z of unit variance. Golub-Kahan
bidiagonalisation finds the combinations of readings that tell the most about z, each for one solve and one gradient.
The result is the exact uncertainty that is left after those combinations alone, so it errs on the large side.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import sparse

from lgf_fem.core.notes import Notes
from lgf_fem.core.ranks import Array
from lgf_fem.problems.inverse.averages import table_values
from lgf_fem.problems.inverse.fitting import Fitting
from lgf_fem.problems.inverse.uncertainty.correlated import NoiseSpectrum
from lgf_fem.problems.inverse.uncertainty.linearised import Posterior
from lgf_fem.problems.inverse.unknowns.field import UnknownField

DEFAULT_RANK = 30


@dataclass(frozen=True)
class LowRankTuning:
    # The prior's correlation lengths in the longest side, and the points of its grid in each length.
    lengths_per_side: int = 10
    points_per_length: int = 2
    # Its deviation in the logarithm of a field without bounds, and in that of any other value.
    field_deviation: float = np.log(2)
    constant_deviation: float = 3.0
    # The search ends when two combinations in a row add less than this many deviations.
    min_information: float = 0.3
    # The finite difference that applies the Jacobian changes no value by more than this share.
    difference: float = 2e-3
    # Without a stated noise, so many readings must be left over to estimate it.
    min_freedom: int = 5


TUNING = LowRankTuning()


class SmoothPrior:
    """R for one field: white numbers on a coarse grid are correlated along each axis, and carried to the cells."""

    def __init__(self, block: UnknownField) -> None:
        ranks, centres, bounds = block.ranks, block.mesh.centres[block.cells], block.settings.bounds
        low, high = (np.array([end(axis) for axis in centres.T]) for end in (ranks.min, ranks.max))
        self.ranks, self.length = ranks, max((high - low).max(), block.mesh.cell_size) / TUNING.lengths_per_side
        usual = TUNING.field_deviation
        self.deviation = min(np.log(bounds[1] / bounds[0]) / 4, 3 * usual) if bounds else usual
        self.roots, carriers = [], []
        self.variances = np.full(len(centres), self.deviation**2)
        for first, last, coordinates in zip(low, high, centres.T, strict=True):
            count = int(np.ceil((last - first) / self.length * TUNING.points_per_length - 1e-6)) + 1
            grid = first + self.length / TUNING.points_per_length * np.arange(count)
            correlation = np.exp(-(((grid[:, None] - grid) / self.length) ** 2) / 2)
            values, vectors = np.linalg.eigh(correlation)
            self.roots.append(vectors * np.sqrt(np.maximum(values, 0)))
            carriers.append(table_values(grid, coordinates))
            self.variances *= carriers[-1].multiply(carriers[-1] @ correlation).sum(axis=1)
        self.shape = tuple(len(root) for root in self.roots)
        self.size, self.carrier = int(np.prod(self.shape)), self.deviation * reduce(_row_kronecker, carriers)

    def _correlated(self, values: Array, roots: list[Array]) -> Array:
        values = values.reshape(self.shape)
        for axis, root in enumerate(roots):
            values = np.moveaxis(np.tensordot(root, values, (1, axis)), 0, axis)
        return values.ravel()

    def __call__(self, z: Array) -> Array:
        return self.carrier @ self._correlated(z, self.roots)

    def transposed(self, on_cells: Array) -> Array:
        return self._correlated(self.ranks.add(self.carrier.T @ on_cells), [root.T for root in self.roots])


def _row_kronecker(left: sparse.csr_array, right: sparse.csr_array) -> sparse.csr_array:
    """The Kronecker product of each row of one with the same row of the other."""
    repeated = sparse.kron(left, np.ones((1, right.shape[1])), format="csr")
    tiled = sparse.kron(np.ones((1, left.shape[1])), right, format="csr")
    return sparse.csr_array(repeated.multiply(tiled))


class _Priors:
    """R for all unknowns. z has the few first, and then each field's grid."""

    def __init__(self, fitting: Fitting, x: Array, curvature: Array) -> None:
        self.unknown = unknown = fitting.unknown
        self.units = unknown.units(x)
        units = unknown.of_few(self.units)
        precision = units[:, None] * curvature * units + np.eye(len(units)) / TUNING.constant_deviation**2
        values, vectors = np.linalg.eigh(precision)
        self.of_few = units[:, None] * vectors / np.sqrt(values)
        self.fields = {block: SmoothPrior(block) for block in unknown.fields if isinstance(block, UnknownField)}
        self.cuts = np.cumsum([len(units), *(prior.size for prior in self.fields.values())])

    def __call__(self, z: Array) -> Array:
        few, *grids = np.split(z, self.cuts[:-1])
        vector = self.unknown.from_few(self.of_few @ few)
        for (block, prior), grid in zip(self.fields.items(), grids, strict=True):
            entries = self.unknown.slices[block]
            vector[entries] = self.units[entries] * prior(grid)
        return vector

    def transposed(self, vector: Array) -> Array:
        slices, scaled = self.unknown.slices, self.units * vector
        grids = [prior.transposed(scaled[slices[block]]) for block, prior in self.fields.items()]
        return np.concatenate([self.unknown.of_few(vector) @ self.of_few, *grids])


def lowrank_posterior(
    fitting: Fitting, x: Array, residuals: Array, errors: list[Array], prior: Array, rank: int
) -> tuple[Posterior, float]:
    """Also returns how far a Gauss-Newton step would lower the squared residuals.

    `errors` are those of the mesh and the time step in the residuals, and `prior` is as for `dense_posterior`.
    """
    misfit = fitting.misfit
    noise = max(float(np.sqrt(np.sum(residuals**2) / misfit.count)), 1.0 if misfit.noise.is_stated else 1e-6)
    priors = _Priors(fitting, x, prior / noise**2)
    rows, combinations, is_complete = _informative_rows(fitting, x, residuals, priors, noise, min(rank, misfit.count))
    rotation, sizes, directions = np.linalg.svd(rows, full_matrices=False)
    # For each direction: the share of it that the readings decide, and the residual and the errors that it sees.
    decided = sizes**2 / (1 + sizes**2)
    seen = np.array([[np.vdot(one, vector) for one in combinations] for vector in (residuals, *errors)]) @ rotation
    gain, freedom = float(decided @ seen[0] ** 2), np.inf
    # Each row is a deviation of z beside that of independent noise.
    responses = directions * (sizes / (1 + sizes**2) / noise)[:, None]
    further = seen[1:] @ responses
    if not misfit.noise.is_stated:
        # The fit has taken up some of the noise, so there is more of it than the residuals show.
        if (freedom := misfit.count - float(decided.sum())) < TUNING.min_freedom:
            return Posterior.unknown(len(prior)), gain
        sizes *= np.sqrt(freedom / misfit.count)
    if (spectrum := NoiseSpectrum(residuals, misfit.present)).is_correlated:
        variances = spectrum.variances(np.array(combinations), rotation * decided @ rotation.T, rotation)
        further = np.r_[further, responses * np.sqrt(np.maximum(variances - noise**2, 0))[:, None]]
    # Along each of these, the readings take the unit variance away.
    resolved = directions * (sizes / np.hypot(1, sizes))[:, None]
    signs = np.repeat([-1.0, 1.0], [len(resolved), len(further)])
    few, *grids = np.split(np.r_[resolved, further], priors.cuts[:-1], axis=1)
    covariance = priors.of_few @ (np.eye(few.shape[1]) + few.T * signs @ few) @ priors.of_few.T
    fields, notes = {}, Notes()
    for (block, one), grid in zip(priors.fields.items(), grids, strict=True):
        change = sum(sign * one(row) ** 2 for sign, row in zip(signs, grid, strict=True))
        fields[block.name] = np.sqrt(np.maximum(one.variances + change, 0))
        share = block.ranks.sum(block.mass * (fields[block.name] < np.sqrt(one.variances) / 2))
        notes.info(
            f"{block.name}_error assumes that the field varies by {one.deviation:.0%} over a length of "
            f"{one.length:.3g}. The readings halve that in {'' if is_complete else 'at least '}{share:.0%} of it."
        )
    if not is_complete:
        notes.info(f"The readings tell more than rank {len(rows)} holds; a larger uncertainty_rank lowers the errors.")
    return Posterior(covariance, freedom, fields, notes), gain


def _informative_rows(
    fitting: Fitting, x: Array, residuals: Array, priors: _Priors, noise: float, rank: int
) -> tuple[Array, list[Array], bool]:
    """The derivatives by z of some orthonormal combinations of the readings; those; and if more would add nothing."""
    present, ranks = fitting.misfit.present, fitting.domain.ranks
    combination: Array = np.random.default_rng(0).standard_normal(present.shape) * present
    combinations: list[Array] = []
    rows, directions, faint = list[Array](), list[Array](), 0
    while len(rows) < rank and faint < 2:
        size, combination = _orthonormal(combination, combinations)
        if not size > 0:
            break
        combinations.append(combination.astype(np.float32))
        rows.append(priors.transposed(fitting.pull(x, combination)) / noise)
        size, direction = _orthonormal(rows[-1], directions)
        faint = faint + 1 if size < TUNING.min_information else 0
        if not size > 0:
            break
        directions.append(direction)
        if len(rows) < rank and faint < 2:
            move = priors(direction)
            moved = fitting.domain.clip(x + TUNING.difference / ranks.max(np.abs(move / priors.units)) * move)
            combination = fitting.residuals(moved) - residuals
    return np.array(rows), combinations, len(rows) < rank or faint == 2 or rank == fitting.misfit.count


def _orthonormal(vector: Array, earlier: list[Array]) -> tuple[float, Array]:
    """What is left of a vector beside some orthonormal ones: its length, and its direction."""
    for other in earlier + earlier:
        vector = vector - np.vdot(other, vector) * other
    size = float(np.linalg.norm(vector))
    return size, vector / (size or 1.0)
