"""All that a solve depends on beside the variables. For one context, a problem is a smooth function of them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

from lgf_fem.optim.serialization import storable


@dataclass(frozen=True)
class Adaptive:
    """The base of what a problem adapts from one kept solve to the next, such as multipliers or a move limit.

    Each subclass is a small, `storable` dataclass beside the code that adapts it. Its arrays have an entry for each
    owned variable.
    """

    # Tells several of one class apart, such as by the constraint that each belongs to.
    owner: str = field(default="", kw_only=True)


def merged(state: Sequence[Adaptive], updates: Iterable[Adaptive]) -> list[Adaptive]:
    """An update takes the place of the entry with its class and owner."""
    return list({(type(entry), entry.owner): entry for entry in (*state, *updates)}.values())


@storable
@dataclass(frozen=True)
class Context:
    # Where the continuation stands. While its progress is below 1, the problem changes at each solve.
    stage: int = 0
    progress: float = 1.0
    adaptive_state: Sequence[Adaptive] = ()
    # The number of solves before this one. A problem that samples at random seeds itself with it.
    solve_index: int = 0
    # A forecast is only a guess, so a problem may give up on it early.
    is_forecast: bool = False

    def find[T: Adaptive](self, kind: type[T], owner: str = "") -> T | None:
        return next((one for one in self.adaptive_state if isinstance(one, kind) and one.owner == owner), None)

    def updated(self, *updates: Adaptive) -> Self:
        return replace(self, adaptive_state=merged(self.adaptive_state, updates))
