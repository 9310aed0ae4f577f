"""The few collective operations that the algorithms need. Without a communicator they are the serial case."""

import sys
import time
import traceback
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lgf_fem.core.errors import InputError

type Array = NDArray[np.floating[Any]]
type Indices = NDArray[np.integer[Any]]
type Mask = NDArray[np.bool_]


@cache
def _mpi() -> Any:
    """Loaded at first use, since one rank needs no MPI."""
    from mpi4py import MPI

    return MPI


class Ranks:
    """The processes that share a vector; each holds the entries that it owns."""

    def __init__(self, comm: Any = None) -> None:
        self.comm = comm
        self.size: int = 1 if comm is None else comm.size
        self.rank: int = 0 if comm is None else comm.rank
        self._teams: dict[int, Ranks] = {}

    def team(self, teams: int) -> "Ranks":
        """This rank's, if neighbours form so many equal teams. Each is made once, since MPI has few communicators."""
        if teams == 1 or teams == self.size:
            return self if teams == 1 else Ranks()
        if teams not in self._teams:
            self._teams[teams] = Ranks(self.comm.Split(self.rank * teams // self.size))
        return self._teams[teams]

    def _reduce(self, values: Any, operation: str) -> Array:
        total = np.array(values, dtype=float, order="C")
        if self.size > 1:
            self.comm.Allreduce(_mpi().IN_PLACE, total, getattr(_mpi(), operation))
        return total

    def add(self, values: Any) -> Array:
        """Add a small array, entry by entry, over the ranks."""
        return self._reduce(values, "SUM")

    def add_in_place(self, array: NDArray[Any]) -> None:
        if self.size > 1:
            self.comm.Allreduce(_mpi().IN_PLACE, array)

    def sum(self, owned: Any) -> float:
        return float(self.add(np.sum(owned)))

    def max(self, owned: Any) -> float:
        return float(self._reduce(np.max(np.asarray(owned, dtype=float), initial=-np.inf), "MAX"))

    def min(self, owned: Any) -> float:
        return -self.max(-np.asarray(owned, dtype=float))

    def any(self, owned: Any) -> bool:
        return self.sum(np.any(owned)) > 0

    def dot(self, left: Array, right: Array) -> float:
        return float(self.add(left @ right))

    def norm(self, owned: Array) -> float:
        return float(np.sqrt(self.dot(owned, owned)))

    def collect[T](self, item: T) -> list[T]:
        """Every rank's item, on every rank."""
        return [item] if self.size == 1 else self.comm.allgather(item)

    def gather(self, owned: NDArray[Any]) -> NDArray[Any]:
        """All ranks' rows on rank 0, and no rows on the others."""
        if self.size == 1:
            return owned
        parts = self.comm.gather(owned)
        return owned[:0] if parts is None else np.concatenate(parts)

    def exchange[T](self, outgoing: list[T]) -> list[T]:
        """Send item k to rank k, and return what each rank sent here."""
        return outgoing if self.size == 1 else self.comm.alltoall(outgoing)

    def on_root[T](self, task: Callable[[], T], *, slow: bool = False) -> T:
        """Run a task on rank 0. Its result, or its InputError or OSError, reaches all ranks.

        While a `slow` one runs, the others sleep and leave it their cores. In a collective call they would spin.
        """
        if self.size == 1:
            return task()
        outcome: Any = None
        if self.rank == 0:
            try:
                outcome = task()
            except (InputError, OSError) as error:
                outcome = error
        if slow:
            completes(self.comm.Ibarrier(), np.inf)
        outcome = self.comm.bcast(outcome)
        if isinstance(outcome, InputError | OSError):
            raise outcome
        return outcome

    def on_each[T](self, task: Callable[[], T]) -> T:
        """Run a task that needs no other rank. If a file fails on one rank, all raise the error."""
        failure = None
        try:
            outcome = task()
        except OSError as error:
            failure = error
        if self.any(failure is not None):
            raise next(error for error in self.collect(failure) if error is not None)
        return outcome

    def agree_on_failure(self, error: BaseException | None, patience: float) -> bool:
        """Whether any rank failed.

        A rank that failed alone may have left the others inside a collective call that it never entered.
        If they do not arrive within `patience` seconds, it ends the job.
        """
        if self.size == 1:
            return error is not None
        mine, total = np.array([float(error is not None)]), np.zeros(1)
        request = self.comm.Iallreduce(mine, total)
        if error is not None and not completes(request, patience):
            print(f"Rank {self.rank} failed, and ends the job.", file=sys.stderr)
            traceback.print_exception(error)
            abort(self.comm, 1)
        request.Wait()
        return bool(total[0])


class RootOnly[T]:
    """A value that only rank 0 has, such as a whole mesh. All ranks hold this handle, and call its methods together."""

    def __init__(self, ranks: Ranks, make: Callable[[], T], *, slow: bool = False) -> None:
        self.ranks, self._held = ranks, list[T]()
        ranks.on_root(lambda: self._held.append(make()), slow=slow)

    @property
    def local(self) -> T | None:
        """None on the other ranks. It is for a function that is mapped, or that spreads the value over the ranks."""
        return self._held[0] if self._held else None

    def map[U](self, function: Callable[[T], U], *, slow: bool = False) -> "RootOnly[U]":
        return RootOnly(self.ranks, lambda: function(self._held[0]), slow=slow)

    def broadcast[U](self, function: Callable[[T], U], *, slow: bool = False) -> U:
        """What the function makes of the value, on all ranks."""
        return self.ranks.on_root(lambda: function(self._held[0]), slow=slow)


def failed_alone(side: Any) -> bool:
    """After an error: whether the other ranks fail to arrive with one too.

    `side` is a communicator for this alone, so that the barrier cannot match one that other ranks wait in.
    """
    return not completes(side.Ibarrier(), 5 + min(side.rank, 5))


def abort(comm: Any, code: int) -> None:
    """End the job, once the launcher has had time to pass on this rank's output."""
    sys.stderr.flush()
    time.sleep(0.5)
    comm.Abort(code)


def completes(request: Any, seconds: float) -> bool:
    """Whether a nonblocking call ends in time. The rank sleeps between its tests, where `Wait` would spin."""
    deadline = time.monotonic() + seconds
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.002)
    return True
