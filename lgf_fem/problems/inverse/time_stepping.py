"""Runs a study's shots, forwards for their records and backwards for a gradient."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np

from lgf_fem.backends.assembled.mesh import DistributedMesh
from lgf_fem.core.errors import InputError, SolveError
from lgf_fem.core.ranks import Array
from lgf_fem.problems.inverse.revolve import backwards
from lgf_fem.problems.inverse.unknowns.joint import Values
from lgf_fem.runtime import memory

# The state at one time, and whatever else the next step and the adjoint need.
type State = tuple[Array, ...]
# Is given a shot's number and its record, which has a row for each time. For a gradient, it returns the derivative
# with respect to the record.
type Respond = Callable[[int, Array], Array | None]


@dataclass(frozen=True)
class ShotResult:
    """`last` has the last state of each shot that this rank ran, in the simulator's own form."""

    last: dict[int, Array]
    gradient: Values


class Simulator:
    """A steady one has a single time."""

    times: Array
    shots: list[str]
    # The name of the state's field in the results.
    name: str

    def run(self, values: Values, respond: Respond, *, derive: bool, shots: range | None = None) -> ShotResult:
        """With `derive`, each shot is followed by its adjoint, for the gradient."""
        raise NotImplementedError

    def merged[T](self, by_shot: dict[int, T]) -> list[T]:
        """For all shots, from what the ranks have for those that they ran."""
        return list(by_shot.values())

    def on_nodes(self, last: dict[int, Array]) -> list[Array]:
        """For each shot, the last state on the owned nodes."""
        return list(last.values())

    def records(self, values: Values) -> list[Array]:
        records: dict[int, Array] = {}
        self.run(values, records.__setitem__, derive=False)
        return self.merged(records)


class TimeStepper(Simulator):
    """An equation of state on the distributed mesh, stepped from Python. All ranks take part in every shot."""

    mesh: DistributedMesh
    # The nodal vectors in a state, and the columns of a record.
    vectors_per_state: float
    column_count: int
    # Whether the record has the owned nodes, and not sensors that all ranks add up.
    reads_nodes: bool
    slots: int

    def prepare(self, values: Values) -> None:
        """Assemble for new values of the unknowns."""
        raise NotImplementedError

    def first(self) -> State:
        raise NotImplementedError

    def advance(self, shot: int, step: int, state: State) -> State:
        raise NotImplementedError

    def read(self, state: State) -> Array:
        """This rank's share of a row of the record."""
        raise NotImplementedError

    def gradient(self, states: Iterator[tuple[int, State]], seeds: Array) -> Values:
        """By the discrete adjoint, from the states last first and the derivative with respect to the record."""
        raise NotImplementedError

    def allot(self, limit: float | None, share: int = 1) -> None:
        """Set `slots`, the number of states that may be held for the adjoint."""
        mesh, ranks = self.mesh, self.mesh.ranks
        allowed = allowed_bytes(limit, memory.available_to(ranks), share)
        state = ranks.size * self.vectors_per_state * (8 * ranks.max(mesh.owned) + 200)
        records = 32 * ranks.size * len(self.times) * ranks.max(self.column_count)
        # A step and its adjoint work on a few more states, and on the entries of a matrix.
        fixed = records + 12 * state + 32 * mesh.cell_count * mesh.cells.shape[1] ** 2
        if allowed < fixed + 4 * state and limit is not None:
            raise memory_error(share * (fixed + 4 * state))
        self.slots = max(int((allowed - fixed) / state), 4)

    def run(self, values: Values, respond: Respond, *, derive: bool, shots: range | None = None) -> ShotResult:
        self.prepare(values)
        outcome = ShotResult({}, {})
        with np.errstate(all="ignore"):
            for shot in range(len(self.shots)) if shots is None else shots:
                outcome.last[shot], gradient = self._shoot(shot, respond, derive)
                outcome.gradient.update({name: outcome.gradient.get(name, 0) + one for name, one in gradient.items()})
        return outcome

    def _shoot(self, shot: int, respond: Respond, derive: bool) -> tuple[Array, Values]:
        rows, first = np.empty((len(self.times), self.column_count)), self.first()
        rows[0] = self.read(first)

        def advance(step: int, state: State) -> State:
            state = self.advance(shot, step, state)
            rows[step + 1] = self.read(state)
            return state

        earlier = backwards(advance, first, len(self.times) - 1, self.slots if derive else 2)
        last = next(earlier)
        if self.mesh.ranks.any(~(np.abs(rows) < 1e150)):
            raise overflow()
        seeds = respond(shot, rows if self.reads_nodes else self.mesh.ranks.add(rows))
        return last[1][0], self.gradient(chain([last], earlier), seeds) if derive and seeds is not None else {}


def allowed_bytes(limit: float | None, free: float, share: int) -> float:
    """`share` simulators divide the study's `limit` in megabytes, or else a quarter of the free memory."""
    return (free / 4 if limit is None else 1e6 * limit) / share


def overflow() -> SolveError:
    return SolveError("the time stepping overflowed. Give the field bounds, or take more steps.")


def memory_error(needed: float) -> InputError:
    return InputError(f"problem.memory_limit: this study needs at least {np.ceil(needed / 1e4) / 100:g} megabytes.")
