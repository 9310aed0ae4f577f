"""The interface of an engine, which physics is written over. `assembled/` gives it on any mesh, `voxel/` on a grid.

Arrays hold a rank's owned cells or nodes. A state is flat, with the components of each node together.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import zip_longest
from math import inf
from typing import Any, Protocol

import numpy as np

from lgf_fem.backends.mesh import Mesh
from lgf_fem.backends.selections import Selections
from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array, Indices, Mask
from lgf_fem.geometry.settings import Selector

# A bilinear form in UFL, from a DOLFINx mesh, a trial function and a test function.
type Form = Callable[[Any, Any, Any], Any]
# A plane of symmetry at which the mesh ends: the mesh's axis across it, and the coordinate.
type Mirror = tuple[int, float]

# A sliding support is a penalty spring that is this many times as stiff as the cells at its node.
SLIDING_PENALTY = 10.0
# By whether a cone is flat: what does not fit into the memory, and what to do about it.
TOO_WIDE = {
    False: ("problem.filter_radius: a cone filter this wide", "Use a smaller radius, or filter = 'helmholtz'."),
    True: ("problem.manufacturing.min_size: a size of this many cells", "Use a smaller size, or larger cells."),
}


@dataclass(frozen=True)
class SlidingSupports:
    """Owned nodes, ascending, that are held along oblique directions; and for each the projector onto those."""

    nodes: Indices
    projectors: Array

    def products(self, left: Array, right: Array) -> Array:
        """For each owned node, given two states."""
        left, right = (state.reshape(-1, self.projectors.shape[1]) for state in (left, right))
        products = np.zeros(len(left))
        products[self.nodes] = np.einsum("na,nab,nb->n", left[self.nodes], self.projectors, right[self.nodes])
        return products


class Stiffness(Protocol):
    """The sum over the cells of  modulus x the form,  with springs to the ground and some unknowns held at zero.

    Sliding supports count as a part of their cells, and soften with those. Stiffer ones would stall the smoothers.
    """

    # Of a solve's error in the energy norm, as a share of the solution.
    tolerance: float

    def prepare(self, idle: Mask | None, loads: list[Array]) -> None:
        """Before the moduli are set: the cells that may be left out, and the loads that will be solved first.

        No later load may lie on idle cells alone. An engine is free to ignore this.
        """
        return None

    def set_moduli(self, moduli: Array, springs: Array | None = None) -> None:
        """Any `springs` replace the first ones, on the same nodes."""

    def solve(self, load: Array, guess: Array | None = None, ceiling: float = inf, slack: float = 1.0) -> Array:
        """Raises `SolveError` unless it is within `slack` times its tolerance.

        It may end early once the energy exceeds `ceiling`.
        """

    def solve_all(
        self, loads: list[Array], guesses: Sequence[Array | None] = (), ceiling: float = inf, slack: float = 1.0
    ) -> list[Array]:
        """One after another, unless an engine has a quicker way. The last loads need no guesses."""
        return [self.solve(load, guess, ceiling, slack) for load, guess in zip_longest(loads, guesses)]

    def multiply(self, state: Array) -> Array:
        """The forces of a state, on the held unknowns too."""

    def multiply_free(self, state: Array) -> Array:
        """The same, but faster, for a state that is 0 where it is held. The forces there are undefined."""

    def release(self) -> None:
        """Free what only the solves with the present moduli needed."""

    def energies(self, left: Array, right: Array) -> Array:
        """The form of two states on each cell, were its modulus 1."""


class CellForm(Protocol):
    """A symmetric form, cell by cell, that is never solved with."""

    def squares(self, state: Array) -> Array:
        """The form of a state with itself, on each cell."""

    def weighted(self, weights: Array) -> Callable[[Array], Array]:
        """The product with the sum over the cells of  weight x the form.  It holds until the next call."""


class Mass(CellForm, Protocol):
    def products(self, left: Array, right: Array) -> Array:
        """The form of two states, on each cell."""


class CellGradients(Protocol):
    """Tensors are constant on each cell, and are indexed by axis, component and cell."""

    def __call__(self, state: Array) -> Array:
        """The mean gradient over each cell."""

    def forces(self, tensors: Array) -> Array:
        """The integral of  tensor : grad v  for each unknown's v, flat like a state."""

    def stressed(self, stress: Array) -> Callable[[Array], Array]:
        """The product with the stress stiffness: the integral of  (stress grad u) : grad v.  As `weighted`."""
        return lambda state: self.forces(np.einsum("abn,bcn->acn", stress, self(state)))


class NodeMeans(Protocol):
    """From a value on each cell to its mean around each of some owned nodes, which may repeat."""

    def __call__(self, values: Array) -> Array: ...

    def transpose(self, seed: Array) -> Array: ...


@dataclass(frozen=True)
class CellBody:
    """Cells that hang together by their faces: their bounding box, and those of their owned nodes that are marked."""

    low: Array
    high: Array
    nodes: Indices


class Volume(Protocol):
    """Integrals over a region's part of each cell. An engine is that of the whole mesh."""

    def spread(self, values: Array) -> Array:
        """The integral of each node's shape function times a field that is constant on each cell."""

    def integrate(self, values: Array) -> Array:
        """The transpose of `spread`: the integral over each cell of a field on the nodes."""


class LumpedMeans:
    """`NodeMeans` for cells that never change, from a volume whose weights are positive."""

    def __init__(self, volume: Volume, mesh: Mesh, nodes: Indices) -> None:
        self.volume, self.nodes, self.owned = volume, nodes, mesh.owned
        self.lumps = volume.spread(np.ones(len(mesh.cell_ids)))[nodes]

    def __call__(self, values: Array) -> Array:
        return self.volume.spread(values)[self.nodes] / self.lumps

    def transpose(self, seed: Array) -> Array:
        return self.volume.integrate(np.bincount(self.nodes, seed / self.lumps, self.owned).astype(float))


def fixed_cell_shares(engine: "Engine", where: list[Selector], key: str) -> Callable[[], Array]:
    """`Engine.cell_shares` for cells that never change."""
    volumes = engine.mesh.volumes * engine.cells(where, key)
    shares = volumes / engine.mesh.ranks.sum(volumes)
    return lambda: shares


def touching_cells(engine: "Engine", where: list[Selector], key: str) -> Mask:
    """A selector without cells of its own, such as a face, stands for the cells that touch it."""

    def selected(selector: Selector, label: str) -> Mask:
        if not selector.is_flat:
            with suppress(InputError):
                return engine.cells([selector], label)
        return engine.integrate(1.0 * engine.nodes([selector], label)) != 0

    return np.any([selected(*one) for one in engine.selections.labelled(where, key)], axis=0)


def fixed_cells_at(engine: "Engine", where: list[Selector], key: str) -> Callable[[], Array]:
    """`Engine.cells_at` for cells that never change."""
    cells = 1.0 * touching_cells(engine, where, key)
    return lambda: cells


class Engine(Volume, Protocol):
    """`key` names the study's `where` in messages and in `selections`."""

    @property
    def mesh(self) -> Mesh: ...

    @property
    def selections(self) -> Selections: ...

    def nodes(self, where: list[Selector], key: str) -> Mask: ...

    def cells(self, where: list[Selector], key: str) -> Mask: ...

    def cell_shares(self, where: list[Selector], key: str) -> Callable[[], Array]:
        """Gives each cell's share of a region's volume. Ask at each solve, since a shape's cells change."""

    def cells_at(self, where: list[Selector], key: str) -> Callable[[], Array]:
        """Gives how far each cell is in a region, or behind it if that is a face."""

    def volume(self, where: list[Selector], key: str) -> Volume: ...

    def shares(self, where: list[Selector], key: str, *, lumped: bool = False) -> Array:
        """How a total spreads over the nodes of a region. They sum to one, and if `lumped` none is negative."""

    def areas(self, where: list[Selector], key: str, *, lumped: bool = False) -> Array:
        """The integral of each node's shape function over the region's part of the surface. `lumped` is as above."""

    def normals(self, where: list[Selector], key: str) -> Array:
        """The same, times the outward normal: a row for each node."""

    def end_nodes(self, mirror: Mirror) -> Mask | None:
        """The nodes on a plane, or None if the mesh does not end there."""

    def facets(self, where: list[Selector], key: str) -> tuple[Array, float]:
        """On every rank, the corners of the surface's simplices in the region; and how far its `nodes` lie off them."""

    def pieces_and_voids(self, solid: Mask, mirrors: list[Mirror]) -> tuple[int, int] | None:
        """Of these owned cells, and enclosed by them; or None if it cannot count them without gathering the design."""

    def bodies(self, marked: Mask) -> list[CellBody]: ...

    def peak_factors(self) -> Array | float:
        """The factor on each cell's value in a peak: 1, but less for a voxel that is nearly outside the part."""

    def gradients(self, state: Array, block_size: int) -> Iterator[Array]:
        """At the cells' centres, a batch of cells at a time, indexed by cell, axis and component."""

    def cell_gradients(self, block_size: int) -> CellGradients: ...

    def node_means(self, nodes: Indices) -> NodeMeans: ...

    def stiffness(
        self, form: Form, fixed: Mask, springs: Array | None, tolerance: float, sliding: SlidingSupports | None
    ) -> Stiffness:
        """`fixed` and `springs` have a row for each node. The study's own tolerance goes before this one."""

    def cell_form(self, form: Form, block_size: int) -> CellForm:
        """For a form of the gradient."""

    def mass_form(self, block_size: int) -> Mass:
        """The integral of  u . v."""

    def diffusion(self, length: float) -> Callable[[Array], Array]:
        """From x on the cells to their integrals of y, where  -length^2 Laplace(y) + y = x  with lumped mass."""

    def cone(self, radius: float, mirrors: list[Mirror], *, flat: bool = False) -> Callable[[Array], Array]:
        """For each cell, the sum over the cells and their mirror images of  value x max(1 - distance / radius, 0).

        If `flat`, all within the radius count in full.
        """

    def ready(self) -> None:
        """Free what only the set-up needed."""
