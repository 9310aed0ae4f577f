"""Spreads a study's shots over the ranks. Each has the whole mesh, and they meet once in a solve."""

from collections.abc import Callable

import numpy as np

from lgf_fem.backends.assembled.mesh import Part
from lgf_fem.core.errors import SolveError
from lgf_fem.core.ranks import Array
from lgf_fem.problems.inverse.time_stepping import Outcome, Respond, Simulator
from lgf_fem.problems.inverse.unknowns.joint import Values


def on_whole(values: Array, part: Part, whole: Part) -> Array:
    """From each rank's owned cells to all cells."""
    by_id = np.zeros(part.cell_count)
    by_id[part.cell_ids] = values
    return part.ranks.add(by_id)[whole.cell_ids]


class SpreadShots:
    """`alone` runs on `whole`, which is all of `part`."""

    def __init__(self, alone: Simulator, part: Part, whole: Part) -> None:
        self.alone, self.part, self.whole = alone, part, whole
        self.times, self.shots, self.name = alone.times, alone.shots, alone.name
        # Where the owned cells and nodes are in the whole.
        self.cells = np.argsort(whole.cell_ids)[part.cell_ids]
        self.nodes = np.argsort(whole.node_ids)[part.node_ids[: part.owned]]

    def run(self, values: Values, respond: Respond, *, derive: bool, shots: range | None = None) -> Outcome:
        ranks = self.part.ranks
        everywhere = {name: on_whole(one, self.part, self.whole) for name, one in values.items()}
        mine = range(ranks.rank, len(self.shots), ranks.size)
        outcome = self._together(lambda: self.alone.run(everywhere, respond, derive=derive, shots=mine))
        sums = {name: ranks.add(outcome.gradient.get(name, 0 * one)) for name, one in everywhere.items() if derive}
        return Outcome(outcome.last, {name: one[self.cells] for name, one in sums.items()})

    def _together(self, task: Callable[[], Outcome]) -> Outcome:
        """A shot that fails on one rank fails on all."""
        outcome, failure = Outcome({}, {}), None
        try:
            outcome = task()
        except SolveError as error:
            failure = str(error)
        if failure := next(filter(None, self.part.ranks.collect(failure)), None):
            raise SolveError(failure)
        return outcome

    def merged[T](self, by_shot: dict[int, T]) -> list[T]:
        everyone = {shot: item for some in self.part.ranks.collect(by_shot) for shot, item in some.items()}
        return [everyone[shot] for shot in range(len(self.shots))]

    def on_nodes(self, last: dict[int, Array]) -> list[Array]:
        return [state[self.nodes] for state in self.merged(dict(zip(last, self.alone.on_nodes(last), strict=True)))]
