"""Solves on the active cells alone: those of the material, and a margin around it. Most of a design is void.

The active cells are a mesh of their own, which the ranks share evenly. It is made anew when the material leaves it, or
has shrunk. Several loads are solved side by side, each by a team of ranks that holds that whole mesh. A small team
waits less, and exchanges less.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from math import gcd, inf, prod
from typing import Any

import numpy as np

from lgf_fem.backends.voxel.blocks import arrange, from_corners, to_corners
from lgf_fem.backends.voxel.bodies import labelled
from lgf_fem.backends.voxel.mesh import VoxelMesh
from lgf_fem.backends.voxel.routes import Route, fetched
from lgf_fem.backends.voxel.stiffness import VoxelStiffness
from lgf_fem.core.errors import SolveError
from lgf_fem.core.ranks import Array, Mask, Ranks


@dataclass(frozen=True)
class ActiveTuning:
    # A mesh needs so many cells for its void to be left out, and for teams.
    min_cells: int = 100_000
    min_cells_for_teams: int = 10_000
    # Void is left out if the rest is under this share of the mesh. Without teams, that must also pay for a second mesh.
    max_share: float = 0.6
    max_share_alone: float = 0.3
    # The mesh is made anew once it could shrink to this share of itself, which is looked at once in so many designs.
    shrinkage: float = 0.8
    patience: int = 5
    # Each rank of a team holds at most so many cells of the grid's box.
    max_cells_per_rank: int = 2_000_000
    # The share of a load's squares that may lie on the nodes that are left out.
    negligible_load: float = 1e-24


TUNING = ActiveTuning()


def team_count(counts: Sequence[int], ranks: int, loads: int) -> int:
    """For a grid with these cells along z, y and x. All teams have as many ranks, and as many loads."""
    most = gcd(ranks, loads) if prod(counts) >= TUNING.min_cells_for_teams else 1
    for teams in (count for count in range(most, 1, -1) if most % count == 0):
        if prod(counts) <= TUNING.max_cells_per_rank * ranks // teams and arrange(tuple(counts), ranks // teams):
            return teams
    return 1


def _nodes_of(mesh: VoxelMesh, cells: Mask) -> Mask:
    """In the block's shape: the owned nodes of some owned cells."""
    return to_corners(mesh.on_block(cells, nodes=False)) & mesh.owned_nodes


class _Part:
    """Some `cells` of a stiffness, as each team of ranks solves them."""

    def __init__(self, whole: "ActiveStiffness", cells: Mask, team: Ranks) -> None:
        mesh, block = whole.mesh, whole.mesh.block
        self.cells, self.ranks, self.width = cells, mesh.ranks, whole.block_size
        self.teams = mesh.ranks.size // team.size
        marked, nodes = mesh.on_block(cells, nodes=False), _nodes_of(mesh, cells)
        own = VoxelMesh(mesh.lattice, team, lambda wanted: fetched(block, marked, wanted))
        self._of_cells = Route(block, mesh.owned_cells, marked, own.block, own.owned_cells, nodes=False)
        self._of_nodes = Route(block, mesh.owned_nodes, nodes, own.block, own.owned_nodes, nodes=True)
        fixed = self._of_nodes.there([1.0 * whole.fixed.ravel()] * self.teams, self.width)
        assert fixed is not None
        self.stiffness = VoxelStiffness(own, whole.matrix, fixed.reshape(-1, self.width) > 0, None, whole.tolerance)

    def set_moduli(self, moduli: Array) -> None:
        own = self._of_cells.there([moduli] * self.teams)
        assert own is not None
        self._together(lambda: self.stiffness.set_moduli(own))

    def solve_all(self, loads: list[Array], guesses: Sequence[Array | None], *options: float) -> list[Array]:
        """A team takes every so many loads, and does all of those before it waits for another."""
        turns = range(0, len(loads), self.teams)

        def shared_out(vectors: Sequence[Array | None]) -> list[Array | None]:
            padded = [*vectors, *[None] * (len(loads) + self.teams)]
            return [self._of_nodes.there(padded[first : first + self.teams], self.width) for first in turns]

        jobs = list(zip_longest(shared_out(loads), shared_out(guesses[: len(loads)])))
        solve = self.stiffness.solve
        found = self._together(lambda: [None if load is None else solve(load, guess, *options) for load, guess in jobs])
        states = [state for own in found for state in self._of_nodes.back(own, self.width) if state is not None]
        for state in states:
            state.flags.writeable = False
        return states

    def _together(self, task: Callable[[], Any]) -> Any:
        """A team can fail alone, or tighten its tolerance. All then do."""
        outcome = failure = None
        try:
            outcome = task()
        except SolveError as error:
            failure = error
        failures, tolerances = zip(*self.ranks.collect((failure, self.stiffness.tolerance)), strict=True)
        self.stiffness.tolerance = min(tolerances)
        for failure in filter(None, failures):
            raise failure
        return outcome


class ActiveStiffness(VoxelStiffness):
    """Cells that are left out count as absent, also in products. A state is 0 on their nodes."""

    _part: _Part | None = None
    # Over the owned cells: those that the part leaves out on purpose. Over the owned nodes: those that it lacks.
    _loose: Mask | bool = False
    _dropped: Mask | None = None
    _team: Ranks | None = None

    def prepare(self, idle: Mask | None, loads: list[Array]) -> None:
        mesh, ranks = self.mesh, self.mesh.ranks
        if self.springs is not None or self.sliding is not None or not loads:
            return
        everything = np.ones(mesh.cell_list.count, dtype=bool)
        needed = everything if idle is None or mesh.cell_count < TUNING.min_cells else ~idle
        held, is_due = everything if self._part is None else self._part.cells, self._team is None
        self._team = self._team or ranks.team(team_count(mesh.block.counts, ranks.size, len(loads)))
        if self._dropped is not None:
            is_due |= ranks.any(needed & ~(held | self._loose)) or self._misses(loads, self._dropped)
        if not is_due and self._designs % TUNING.patience:
            return
        most = mesh.cell_count * (TUNING.max_share if self._team.size < ranks.size else TUNING.max_share_alone)
        cells, loose, dropped = self._choice(needed, loads, most) or (everything, False, None)
        if is_due or ranks.sum(cells) < TUNING.shrinkage * ranks.sum(held):
            self._loose, self._dropped = loose, dropped
            self._hand_over(cells, self._team)

    def _choice(self, needed: Mask, loads: list[Array], most: float) -> tuple[Mask, Mask, Mask] | None:
        """The active cells, the loose ones and the dropped nodes. None if those are too many, or miss a load."""
        mesh = self.mesh
        if mesh.ranks.sum(needed) > most:
            return None
        cells, loose = self._supported(self._with_margin(needed))
        dropped = ~_nodes_of(mesh, cells)[mesh.owned_nodes]
        return None if mesh.ranks.sum(cells) > most or self._misses(loads, dropped) else (cells, loose, dropped)

    def _with_margin(self, cells: Mask) -> Mask:
        """With all that touch them."""
        nodes = self.mesh.on_block(_nodes_of(self.mesh, cells)[self.mesh.owned_nodes], nodes=True)
        return from_corners(nodes)[self.mesh.owned_cells]

    def _supported(self, cells: Mask) -> tuple[Mask, Mask]:
        """Those that hang together with a support, and the others, which would make the matrix singular."""
        mesh = self.mesh
        count, bodies = labelled(mesh, mesh.on_block(cells, nodes=False))
        at_supports = from_corners(mesh.on_block(self.fixed.any(axis=1), nodes=True)) & mesh.owned_cells
        is_held = mesh.ranks.add(np.bincount(bodies[at_supports], minlength=count + 1)) > 0
        supported = cells & is_held[bodies[mesh.owned_cells]]
        return supported, cells & ~supported

    def _misses(self, loads: list[Array], dropped: Mask) -> bool:
        """Whether some of a load lies on these nodes."""
        by_node = (np.einsum("nc,nc->n", *[load.reshape(self.fixed.shape)] * 2) for load in loads)
        lost, whole = self.mesh.ranks.add([(squares @ dropped, squares.sum()) for squares in by_node]).T
        return bool(np.any(lost > TUNING.negligible_load * whole))

    def _hand_over(self, cells: Mask, team: Ranks) -> None:
        """To a solver for these cells, which goes on where the last one was."""
        earlier, self._part = (self if self._part is None else self._part.stiffness).experience(), None
        if self._dropped is not None or team.size < self.mesh.ranks.size:
            self.free_multigrid()
            self._part = _Part(self, cells, team)
        (self if self._part is None else self._part.stiffness).go_on_from(earlier)

    def set_moduli(self, moduli: Array, springs: Array | None = None) -> None:
        if (part := self._part) is None:
            return super().set_moduli(moduli, springs)
        self._lay_out_moduli(moduli * part.cells)
        return part.set_moduli(self.mesh.filled(moduli))

    def energies(self, left: Array, right: Array) -> Array:
        energies = super().energies(left, right)
        return energies if self._part is None else energies * self._part.cells

    def solve(self, load: Array, guess: Array | None = None, ceiling: float = inf, slack: float = 1.0) -> Array:
        if self._part is None:
            return super().solve(load, guess, ceiling, slack)
        return self.solve_all([load], [guess], ceiling, slack)[0]

    def solve_all(
        self, loads: list[Array], guesses: Sequence[Array | None] = (), ceiling: float = inf, slack: float = 1.0
    ) -> list[Array]:
        if (part := self._part) is None or not loads:
            return super().solve_all(loads, guesses, ceiling, slack)
        states = part.solve_all(loads, guesses, ceiling, slack)
        self.tolerance, self.iterations = part.stiffness.tolerance, part.stiffness.iterations
        self.mesh.notes.add(*(note for notes in part.ranks.collect(list(part.stiffness.mesh.notes)) for note in notes))
        return states
