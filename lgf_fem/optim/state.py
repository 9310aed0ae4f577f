"""Where a run stands, and how far it may go."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

import numpy as np

from lgf_fem.core.errors import require_count
from lgf_fem.optim.context import Adaptive
from lgf_fem.optim.convergence import Scales
from lgf_fem.optim.equations import FittedEquation
from lgf_fem.optim.optimizers.base import require_range
from lgf_fem.optim.records import Iterate, Record, Sample
from lgf_fem.optim.serialization import storable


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
    # A point is feasible if it exceeds no constraint by more than this.
    feasibility_tol: float = 0.0
    # How often in a row a plain step that fails may be halved.
    max_backtracks: int = 0

    def __post_init__(self) -> None:
        if self.max_solves is not None:
            require_count("max_solves", self.max_solves, 1)
        if self.max_epochs is not None:
            require_count("max_epochs", self.max_epochs, 0)
        require_range("tolerance", self.tolerance, 0, closed=True)

    @property
    def budget(self) -> tuple[float, float]:
        """The solves and the epochs at which the run ends."""
        solves, epochs = (np.inf if given is None else given for given in (self.max_solves, self.max_epochs))
        return solves, epochs

    def exhausted(self, state: "State") -> Status | None:
        """Which budget is spent, if any."""
        solves, epochs = self.budget
        if state.current is not None and state.current.epoch >= epochs:
            return Status.MAX_EPOCHS
        return Status.MAX_SOLVES if len(state.history) >= solves else None


@storable
@dataclass(frozen=True)
class ContinuationState:
    """Where the continuation stands at the next solve."""

    stage: int = 0
    progress: float = 1.0
    # 0 on the study's own mesh, and 1, 2 and so on on coarser grids; and the grid's cells over those of that mesh.
    level: int = 0
    work: float = 1.0
    # The solve and the epoch at which this stage began on this grid.
    began: tuple[int, int] = (0, 0)
    # The budget that was too short for the continuation's usual pace, or 0.
    hurried_by: int = 0
    # How often the finished run was reopened.
    reopenings: int = 0


@storable
@dataclass
class State:
    """All that the driver knows. A rejected forecast changes only the history and the flow's memory."""

    # Where the optimizer's plain step leads.
    next_iterate: Iterate
    continuation: ContinuationState = field(default_factory=ContinuationState)
    adaptive_state: list[Adaptive] = field(default_factory=list)
    # What the flow has learned, in a dataclass of its own.
    memory: Any = None
    # The last two samples that were kept, and the best one since the problem last changed.
    current: Sample | None = None
    previous: Sample | None = None
    best: Sample | None = None
    # The norm of the projected gradient, at the start and at the current sample.
    first_residual: float = 0.0
    residual: float = 0.0
    scales: Scales = field(default_factory=Scales)
    # The smallest tolerance that the current sample is known to meet.
    accuracy: float | None = None
    # The objectives of the last kept samples.
    recent: list[float] = field(default_factory=list)
    # For how many kept samples the violation has stayed at which value.
    stuck: int = 0
    stuck_at: float = 0.0
    history: list[Record] = field(default_factory=list)
    equations: list[FittedEquation] = field(default_factory=list)
    seconds: dict[str, float] = field(default_factory=lambda: {"solve": 0.0, "flow": 0.0})

    @property
    def spent(self) -> tuple[int, int]:
        """Solves and epochs."""
        return len(self.history), self.next_iterate.epoch
