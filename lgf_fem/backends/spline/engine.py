"""The `Engine` on cut cells. Each rank has all of it, and the ranks share the work on it.

Its "cells" are the quadrature points, so that a level set's smoothed step takes the place of a density. Its "nodes" are
those of a mesh that follows the regions of the design space, and then the splines. That mesh is never solved on: loads
and supports find their places there, and reach the splines by interpolation. A state has the splines' values at those
nodes, and then their coefficients.

A support is a stiff spring at each held node. These count as further cells, so that only material is held. So do the
nodes at which the material is asked for.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import inf, prod
from typing import Any

import numpy as np

from lgf_fem.backends import CellBody, Engine, Form, Mirror, SlidingSupports, Stiffness
from lgf_fem.backends.spline.cells import DEGREE, CutCells, PointOperator, jets
from lgf_fem.backends.spline.factors import Factors
from lgf_fem.backends.spline.ties import Ties
from lgf_fem.core.ranks import Array, Indices, Mask, Ranks
from lgf_fem.geometry.settings import Selector
from lgf_fem.geometry.splines import SplineGrid

# The springs of a support in one cell are this many times as stiff as that cell.
SUPPORT_PENALTY = 30.0
# This share of a typical diagonal entry holds each spline, lest a floating speck make the matrix singular.
GROUNDING = 1e-11


class SplineMesh:
    """The mesh of the regions, with the splines as further nodes and the quadrature points as its cells."""

    def __init__(self, engine: "SplineEngine") -> None:
        self._engine, self._regions = engine, engine.regions.mesh
        self.owned = self._regions.owned + prod(engine.grid.shape(DEGREE))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._regions, name)

    @property
    def volumes(self) -> Array:
        return self._engine.padded(self._engine.cut.weights)

    @property
    def cell_ids(self) -> Indices:
        return np.arange(self._engine.cut.weights.size + len(self._engine.held))

    def points_at(self, nodes: Any) -> Array:
        return self._points[nodes]

    @cached_property
    def _points(self) -> Array:
        grid = self._engine.grid
        return np.r_[self._regions.points_at(slice(self._regions.owned)), grid.positions(grid.control_points(DEGREE))]


@dataclass(frozen=True)
class Region:
    """A part of the design space's volume: how far the quadrature points of some cells are in it, and its size."""

    shares: Callable[[Indices], Array]
    volume: Callable[[], float]


@dataclass(frozen=True)
class SplineVolume:
    engine: "SplineEngine"
    region: Region

    def spread(self, values: Array) -> Array:
        return self.engine.spread(values * self.engine.padded(self.region.shares(self.engine.cut.cells)))

    def integrate(self, values: Array) -> Array:
        return self.engine.integrate(values) * self.engine.padded(self.region.shares(self.engine.cut.cells))


@dataclass(frozen=True)
class NodeCells:
    """The `NodeMeans` of some nodes, each of which is a cell. `among` is their place in the engine's `held`."""

    engine: "SplineEngine"
    among: slice

    def __call__(self, values: Array) -> Array:
        return values[self.engine.cut.weights.size :][self.among]

    def transpose(self, seed: Array) -> Array:
        values = np.zeros(self.engine.cut.weights.size + len(self.engine.held))
        self(values)[:] = seed
        return values


class SplineEngine:
    def __init__(
        self, regions: Engine, cut: CutCells, region: Callable[[list[Selector], str], Region], ranks: Ranks
    ) -> None:
        """`regions` is on a mesh that each rank has whole. `ranks` share the work."""
        self._region = region
        self.regions, self.grid, self.ranks, self.selections = regions, cut.grid, ranks, regions.selections
        self.facets, self.node_count = regions.facets, regions.mesh.owned
        self.mesh: Any = SplineMesh(self)
        self.in_cells = self.grid.in_cells(regions.mesh.points_at(slice(self.node_count)))
        self.at_nodes = self.grid.interpolation(self.in_cells, DEGREE)
        # These change with the shape, and with the supports: the cells with material, and the nodes that are cells.
        self.cut, self.held = cut, np.zeros(0, dtype=int)

    def padded(self, at_points: Array) -> Array:
        """With 0 for the cells that stand for nodes."""
        return np.r_[at_points.ravel(), np.zeros(len(self.held))]

    def at_points(self, on_cells: Array) -> Array:
        return on_cells[: self.cut.weights.size].reshape(self.cut.weights.shape)

    def coefficients(self, state: Array) -> Array:
        return state.reshape(self.mesh.owned, -1)[self.node_count :]

    def on_splines(self, forces: Array) -> Array:
        """As a load on all nodes."""
        return np.r_[np.zeros((self.node_count, forces.shape[1])), forces].ravel()

    def _on_all_nodes(self, values: Any) -> Any:
        return np.pad(values, [(0, self.mesh.owned - self.node_count)] + [(0, 0)] * (values.ndim - 1))

    def nodes(self, where: list[Selector], key: str) -> Mask:
        return self._on_all_nodes(self.regions.nodes(where, key))

    def shares(self, where: list[Selector], key: str, *, lumped: bool = False) -> Array:
        return self._on_all_nodes(self.regions.shares(where, key, lumped=lumped))

    def areas(self, where: list[Selector], key: str, *, lumped: bool = False) -> Array:
        return self._on_all_nodes(self.regions.areas(where, key, lumped=lumped))

    def normals(self, where: list[Selector], key: str) -> Array:
        return self._on_all_nodes(self.regions.normals(where, key))

    def volume(self, where: list[Selector], key: str) -> SplineVolume:
        return SplineVolume(self, self._region(where, key))

    def cell_shares(self, where: list[Selector], key: str) -> Callable[[], Array]:
        region = self._region(where, key)
        volume = region.volume()
        return lambda: self.padded(self.cut.weights * region.shares(self.cut.cells) / volume)

    def cells_at(self, where: list[Selector], key: str) -> Callable[[], Array]:
        region = self._region(where, key)
        return lambda: self.padded(region.shares(self.cut.cells))

    def end_nodes(self, mirror: Mirror) -> Mask | None:
        return None if (nodes := self.regions.end_nodes(mirror)) is None else self._on_all_nodes(nodes)

    def bodies(self, marked: Mask) -> list[CellBody]:
        """The layout has shown that each is held."""
        return [CellBody(self.mesh.low, self.mesh.high, np.flatnonzero(marked))]

    @property
    def _values(self) -> Array:
        """Of a cell's splines at its points."""
        return jets(self.grid.dimension)[0].T

    def spread(self, values: Array) -> Array:
        by_cell = (self.at_points(values) * self.cut.weights) @ self._values.T
        return self.on_splines(self.cut.add_up(by_cell[:, :, None]))

    def integrate(self, values: Array) -> Array:
        return self.padded(self.cut.weights * (values[self.node_count :][self.cut.supports] @ self._values))

    def stiffness(
        self, form: Form, fixed: Mask, springs: Array | None, tolerance: float, sliding: SlidingSupports | None
    ) -> "SplineStiffness":
        return SplineStiffness(self, form, fixed, springs, sliding)

    def node_means(self, nodes: Indices) -> NodeCells:
        """It adds cells, so all are asked for before the first shape is cut."""
        self.held = np.r_[self.held, nodes]
        return NodeCells(self, slice(len(self.held) - len(nodes), len(self.held)))

    def cell_gradients(self, block_size: int) -> "SplineGradients":
        return SplineGradients(self)

    def mass_form(self, block_size: int) -> "SplineForm":
        return SplineForm(self, PointOperator.of_values(self.grid, block_size))


@dataclass(frozen=True)
class SplineForm:
    engine: SplineEngine
    operator: PointOperator

    def products(self, left: Array, right: Array) -> Array:
        engine = self.engine
        one = engine.coefficients(left)
        other = one if right is left else engine.coefficients(right)
        return engine.padded(engine.cut.weights * self.operator.products(engine.cut, one, other, engine.ranks))

    def squares(self, state: Array) -> Array:
        return self.products(state, state)

    def weighted(self, weights: Array) -> Callable[[Array], Array]:
        engine = self.engine
        multiply = self.operator.weighted(engine.cut, engine.at_points(weights) * engine.cut.weights, engine.ranks)
        return lambda state: engine.on_splines(multiply(engine.coefficients(state)))


class SplineGradients:
    def __init__(self, engine: SplineEngine) -> None:
        self.engine, self._slopes = engine, jets(engine.grid.dimension)[1:] / engine.grid.spacing

    def __call__(self, state: Array) -> Array:
        engine, components = self.engine, self.engine.coefficients(state).T
        gradients = np.zeros((len(self._slopes), len(components), engine.cut.weights.size + len(engine.held)))
        for component, coefficients in enumerate(components):
            in_cells = coefficients[engine.cut.supports]
            for axis, slopes in enumerate(self._slopes):
                np.matmul(in_cells, slopes.T, out=engine.at_points(gradients[axis, component]))
        return gradients

    def forces(self, tensors: Array) -> Array:
        engine, cut = self.engine, self.engine.cut
        by_cell = np.zeros((*cut.supports.shape, tensors.shape[1]))
        for axis, component in np.ndindex(tensors.shape[:2]):
            by_cell[..., component] += (engine.at_points(tensors[axis, component]) * cut.weights) @ self._slopes[axis]
        return engine.on_splines(cut.add_up(by_cell))

    def stressed(self, stress: Array) -> Callable[[Array], Array]:
        """By a matrix for each cell, which serves every component. The ranks share the cells."""
        engine, cut, ranks = self.engine, self.engine.cut, self.engine.ranks
        own, size = slice(ranks.rank, None, ranks.size), cut.supports.shape[1]
        matrices = np.zeros((len(cut.cells[own]), size**2))
        for one, other in zip(*np.triu_indices(len(stress)), strict=True):
            pairs = np.einsum("pi,pj->pij", self._slopes[one], self._slopes[other])
            pairs = pairs if one == other else pairs + pairs.transpose(0, 2, 1)
            matrices += (engine.at_points(stress[one, other])[own] * cut.weights[own]) @ pairs.reshape(len(pairs), -1)

        def multiply(state: Array) -> Array:
            total = cut.add_up(matrices.reshape(-1, size, size) @ engine.coefficients(state)[cut.supports[own]], own)
            ranks.add_in_place(total)
            return engine.on_splines(total)

        return multiply


class SplineStiffness(Stiffness):
    # Solves are direct. This only says how closely modes are sought.
    tolerance = 1e-5

    def __init__(
        self, engine: SplineEngine, form: Form, fixed: Mask, springs: Array | None, sliding: SlidingSupports | None
    ) -> None:
        grid: SplineGrid = engine.grid
        self.engine, self.block_size, count = engine, fixed.shape[1], engine.node_count
        self.form = SplineForm(engine, PointOperator.of_form(form, grid, self.block_size))
        self.fixed, self.springs = fixed[:count], np.zeros(fixed[:count].shape) if springs is None else springs[:count]
        projectors = self.fixed[:, :, None] * np.eye(self.block_size)
        if sliding is not None:
            projectors[sliding.nodes] += sliding.projectors
        self.held = np.flatnonzero(projectors.any(axis=(1, 2)))
        self.at_held, self._held_cells = engine.at_nodes[self.held], engine.node_means(self.held)
        self._tied = np.union1d(self.held, np.flatnonzero(self.springs.any(axis=1)))
        self._ties = Ties(grid, engine.in_cells[self._tied])
        # The largest diagonal entry of a cell at a modulus of 1, and the largest sum of them along one axis.
        diagonal = grid.spacing**grid.dimension * np.sum(self.form.operator.table**2, axis=2).mean(axis=2)
        self._typical = diagonal.max()
        # The held nodes of a cell share its penalty.
        sharing = self._ties.sharing[np.searchsorted(self._tied, self.held)]
        self.penalties = (SUPPORT_PENALTY * diagonal.sum(axis=0).max() / sharing)[:, None, None] * projectors[self.held]
        self.factors = Factors(grid, self.block_size, engine.ranks)

    def set_moduli(self, moduli: Array, springs: Array | None = None) -> None:
        engine, cut = self.engine, self.engine.cut
        self.springs = self.springs if springs is None else springs[: engine.node_count]
        is_used = np.zeros(prod(engine.grid.shape(DEGREE)), dtype=bool)
        is_used[cut.supports] = True
        is_tied = is_used[engine.grid.supports(self._ties.cells, DEGREE)].any(axis=1)
        tied_cells, held = np.flatnonzero(is_tied), np.searchsorted(self._tied, self.held)
        # Supports that no spline of the material reaches are not factored, so no product may count them.
        self._acting = is_tied[self._ties.cell_of_node[held], None, None] * self.penalties
        self._moduli, self._of_supports = moduli, self._held_cells(moduli)[:, None, None] * self._acting
        blocks = (self.springs * ~self.fixed)[self._tied, :, None] * np.eye(self.block_size)
        blocks[held] += self._of_supports
        weights, count = engine.at_points(moduli) * cut.weights, len(cut.cells)

        def cell_matrices(cells: Indices) -> Array:
            matrices = weights[cells.clip(max=count - 1)] @ self.form.operator.point_matrices
            for row in np.flatnonzero(cells >= count):
                matrices[row] = self._ties.matrix(tied_cells[cells[row] - count], blocks)
            return matrices

        grounding = GROUNDING * self._typical * moduli.max()
        self.factors.factor(np.r_[cut.cells, self._ties.cells[tied_cells]], cell_matrices, grounding)
        # Most nodes lie in the void, where all splines are 0.
        self._reached = np.flatnonzero(engine.at_nodes @ is_used)
        self._at_reached = engine.at_nodes[self._reached][:, self.factors.dissection.order]

    def solve(self, load: Array, guess: Array | None = None, ceiling: float = inf, slack: float = 1.0) -> Array:
        return self.solve_all([load])[0]

    def solve_all(
        self, loads: list[Array], guesses: Sequence[Array | None] = (), ceiling: float = inf, slack: float = 1.0
    ) -> list[Array]:
        """In one pass over the factors."""
        if not loads:
            return []
        reached, splines = self._reached, self.engine.node_count + self.factors.dissection.order
        by_node = [load.reshape(-1, self.block_size) for load in loads]
        forces, on_nodes = (np.stack([load[rows] for load in by_node], axis=2) for rows in (splines, reached))
        loaded = np.flatnonzero(on_nodes.any(axis=(1, 2)))
        of_nodes = self._at_reached[loaded].T @ on_nodes[loaded].reshape(len(loaded), forces[0].size)
        coefficients = self.factors.solve(forces + of_nodes.reshape(forces.shape))
        at_nodes = (self._at_reached @ coefficients.reshape(len(splines), -1)).reshape(on_nodes.shape)
        at_nodes *= ~self.fixed[reached, :, None]
        states = [np.zeros(by_node[0].shape) for _ in loads]
        for index, state in enumerate(states):
            state[splines], state[reached] = coefficients[..., index], at_nodes[..., index]
        return [state.ravel() for state in states]

    def _gaps(self, state: Array) -> Array:
        """At the held nodes: the splines' motion less the prescribed one."""
        prescribed = self.fixed[self.held] * state.reshape(-1, self.block_size)[self.held]
        return self.at_held @ self.engine.coefficients(state) - prescribed

    def multiply(self, state: Array) -> Array:
        count, forces = self.engine.node_count, self.form.weighted(self._moduli)(state).reshape(-1, self.block_size)
        forces[:count] += self.springs * state.reshape(-1, self.block_size)[:count]
        forces[count:] += self.at_held.T @ np.einsum("nab,nb->na", self._of_supports, self._gaps(state))
        return forces.ravel()

    multiply_free = multiply

    def energies(self, left: Array, right: Array) -> Array:
        energies = self.form.products(left, right)
        of_supports = np.einsum("na,nab,nb->n", self._gaps(left), self._acting, self._gaps(right))
        self._held_cells(energies)[:] = of_supports
        return energies

    def release(self) -> None:
        """The next factors take the same memory."""
