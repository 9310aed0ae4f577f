"""Spreads a study's shots over the ranks. Each has the whole mesh, and they meet once in a solve."""

import numpy as np

from lgf_fem.backends.assembled.mesh import DistributedMesh
from lgf_fem.core.errors import SolveError
from lgf_fem.core.ranks import Array
from lgf_fem.problems.inverse.refinement import by_cell_id
from lgf_fem.problems.inverse.time_stepping import Respond, ShotResult, Simulator
from lgf_fem.problems.inverse.unknowns.joint import Values


class SpreadShots(Simulator):
    """`alone` runs on `whole`, which is all of `mesh`."""

    def __init__(self, alone: Simulator, mesh: DistributedMesh, whole: DistributedMesh) -> None:
        self.alone, self.mesh, self.whole = alone, mesh, whole
        self.times, self.shots, self.name = alone.times, alone.shots, alone.name
        # Where the owned cells and nodes are in the whole.
        self.cells = np.argsort(whole.cell_ids)[mesh.cell_ids]
        self.nodes = np.argsort(whole.node_ids)[mesh.node_ids[: mesh.owned]]

    def run(self, values: Values, respond: Respond, *, derive: bool, shots: range | None = None) -> ShotResult:
        ranks = self.mesh.ranks
        everywhere = {name: by_cell_id(self.mesh, one)[self.whole.cell_ids] for name, one in values.items()}
        mine = range(ranks.rank, len(self.shots), ranks.size)
        outcome, failure = ShotResult({}, {}), None
        try:
            outcome = self.alone.run(everywhere, respond, derive=derive, shots=mine)
        except SolveError as error:
            failure = str(error)
        # A shot that fails on one rank must fail on all.
        if failure := next(filter(None, ranks.collect(failure)), None):
            raise SolveError(failure)
        sums = {name: ranks.add(outcome.gradient.get(name, 0 * one)) for name, one in everywhere.items() if derive}
        return ShotResult(outcome.last, {name: one[self.cells] for name, one in sums.items()})

    def merged[T](self, by_shot: dict[int, T]) -> list[T]:
        everyone = {shot: item for some in self.mesh.ranks.collect(by_shot) for shot, item in some.items()}
        return [everyone[shot] for shot in range(len(self.shots))]

    def on_nodes(self, last: dict[int, Array]) -> list[Array]:
        return [state[self.nodes] for state in self.merged(dict(zip(last, self.alone.on_nodes(last), strict=True)))]
