"""Where a run stands, and how far it may go."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

import numpy as np

from lgf_fem.core.errors import require_count
from lgf_fem.optim.convergence import Scales
from lgf_fem.optim.optimizers.base import require_range
from lgf_fem.optim.records import Iterate, Moments, Record, Sample


class Status(StrEnum):
    CONVERGED = "converged"
    STRAYED = "strayed"
    INFEASIBLE = "infeasible"
    MAX_SOLVES = "max_solves"
    MAX_EPOCHS = "max_epochs"
    STOPPED = "stopped"
    DIVERGED = "diverged"

    @property
    def advice(self) -> str:
        return {
            "converged": "The point is feasible, and stationary within the tolerance.",
            "strayed": "The run settled in a worse place than an earlier point, which is kept. Try a smaller step.",
            "infeasible": "No point met the constraints; the closest is kept. Loosen them, or allow more solves.",
            "max_solves": "The budget of solves is spent; raise max_solves to go further.",
            "max_epochs": "The budget of epochs is spent; raise max_epochs to go further.",
            "stopped": "The run was stopped before its end.",
            "diverged": "A true step failed; the last good point is kept. Try a smaller step.",
        }[self]


@dataclass(frozen=True)
class StoppingCriteria:
    max_solves: int | None = None
    max_epochs: int | None = None
    tolerance: float = 0.0
    stages: int = 1
    # A point is feasible if it passes no constraint's limit by more than this.
    allowance: float = 0.0
    # If not 0, the first of two stages is a ramp of at most this many solves, on which the problem changes at each.
    ramp: int = 0
    # How often in a row a plain step that fails may be halved.
    max_backtracks: int = 0

    def __post_init__(self) -> None:
        if self.max_solves is not None:
            require_count("max_solves", self.max_solves, 1)
        if self.max_epochs is not None:
            require_count("max_epochs", self.max_epochs, 0)
        require_range("tolerance", self.tolerance, 0, closed=True)

    def budget(self, state: "State") -> tuple[float, float]:
        """The solves and the epochs at which the run ends."""
        given = (self.max_solves, self.max_epochs)
        solves, epochs = (
            np.inf if one is None else max(one, more) for one, more in zip(given, state.extended_to, strict=True)
        )
        return solves, epochs


@dataclass
class State:
    """All that the driver knows. A rejected forecast changes only the history and the flow's memory."""

    following: Iterate
    memory: Any = None
    kept: Sample | None = None
    before: Sample | None = None
    best: Sample | None = None
    # Below 0 on a glide to a problem that has only one stage.
    stage: int = 0
    # The solve and the epoch at which the stage began.
    stage_began: tuple[int, int] = (0, 0)
    first_residual: float = 0.0
    residual: float = 0.0
    scales: Scales = field(default_factory=Scales)
    # The smallest tolerance that the kept point is known to meet.
    accuracy: float | None = None
    # The objectives of the last kept points; and for how many the violation has stayed at a value.
    recent: list[float] = field(default_factory=list)
    stuck: int = 0
    stuck_at: float = 0.0
    history: list[Record] = field(default_factory=list)
    seconds: dict[str, float] = field(default_factory=lambda: {"solve": 0.0, "flow": 0.0})
    # For the problem's next solve.
    progress: float = 1.0
    learned: Moments = field(default_factory=dict)
    # How often the run was reopened, and the solves and epochs that it may reach since, whatever its limits.
    reopened: int = 0
    extended_to: tuple[int, int] = (0, 0)
    # The budget that has sped up the continuation, if one has.
    hurried_by: int = 0
    # As in a `Record`.
    level: int = 0
    work: float = 1.0

    @property
    def stage_of_kept(self) -> int:
        return next(row.stage for row in reversed(self.history) if row.kind != "rejected")

    @property
    def spent(self) -> tuple[int, int]:
        """Solves and epochs."""
        return len(self.history), self.following.epoch
