"""Spreads a study's shots over the ranks. Each has the whole mesh, and they meet once in a solve."""

from collections.abc import Callable

import numpy as np

from lgf_fem.backends.assembled.mesh import DistributedMesh
from lgf_fem.core.errors import SolveError
from lgf_fem.core.ranks import Array
from lgf_fem.problems.inverse.time_stepping import Respond, ShotResult, Simulator
from lgf_fem.problems.inverse.unknowns.joint import Values


def on_whole(values: Array, mesh: DistributedMesh, whole: DistributedMesh) -> Array:
    """From each rank's owned cells to all cells."""
    by_id = np.zeros(mesh.cell_count)
    by_id[mesh.cell_ids] = values
    return mesh.ranks.add(by_id)[whole.cell_ids]


class SpreadShots:
    """`alone` runs on `whole`, which is all of `mesh`."""

    def __init__(self, alone: Simulator, mesh: DistributedMesh, whole: DistributedMesh) -> None:
        self.alone, self.mesh, self.whole = alone, mesh, whole
        self.times, self.shots, self.name = alone.times, alone.shots, alone.name
        # Where the owned cells and nodes are in the whole.
        self.cells = np.argsort(whole.cell_ids)[mesh.cell_ids]
        self.nodes = np.argsort(whole.node_ids)[mesh.node_ids[: mesh.owned]]

    def run(self, values: Values, respond: Respond, *, derive: bool, shots: range | None = None) -> ShotResult:
        ranks = self.mesh.ranks
        everywhere = {name: on_whole(one, self.mesh, self.whole) for name, one in values.items()}
        mine = range(ranks.rank, len(self.shots), ranks.size)
        outcome = self._together(lambda: self.alone.run(everywhere, respond, derive=derive, shots=mine))
        sums = {name: ranks.add(outcome.gradient.get(name, 0 * one)) for name, one in everywhere.items() if derive}
        return ShotResult(outcome.last, {name: one[self.cells] for name, one in sums.items()})

    def _together(self, task: Callable[[], ShotResult]) -> ShotResult:
        """A shot that fails on one rank fails on all."""
        outcome, failure = ShotResult({}, {}), None
        try:
            outcome = task()
        except SolveError as error:
            failure = str(error)
        if failure := next(filter(None, self.mesh.ranks.collect(failure)), None):
            raise SolveError(failure)
        return outcome

    def merged[T](self, by_shot: dict[int, T]) -> list[T]:
        everyone = {shot: item for some in self.mesh.ranks.collect(by_shot) for shot, item in some.items()}
        return [everyone[shot] for shot in range(len(self.shots))]

    def on_nodes(self, last: dict[int, Array]) -> list[Array]:
        return [state[self.nodes] for state in self.merged(dict(zip(last, self.alone.on_nodes(last), strict=True)))]
