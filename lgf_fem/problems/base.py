"""What a study asks of a problem beyond being minimized, in one class for each of its users."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, Self, runtime_checkable

import numpy as np

from lgf_fem.core.notes import Notes
from lgf_fem.core.ranks import Array, Indices, Ranks
from lgf_fem.core.settings import Section, setting
from lgf_fem.optim.context import Context
from lgf_fem.optim.continuation import Continuation
from lgf_fem.optim.continuation.staged import Staged
from lgf_fem.optim.problem import Problem
from lgf_fem.optim.records import Sample

if TYPE_CHECKING:
    from lgf_fem.backends.mesh import Mesh
    from lgf_fem.geometry.settings import MeshSettings

NOISE_BATCH = 2**16


@dataclass
class Fields:
    """Named values on a rank's owned cells and owned nodes. The first axis is the cell or node."""

    cells: dict[str, Array] = field(default_factory=dict)
    nodes: dict[str, Array] = field(default_factory=dict)


@dataclass
class Findings:
    """What a look at the final point adds to the results of an inversion."""

    notes: Notes = field(default_factory=Notes)
    metrics: dict[str, float] = field(default_factory=dict)
    # By the name of a metric, its standard error; and the correlations of some, each with each.
    errors: dict[str, float] = field(default_factory=dict)
    correlations: dict[str, dict[str, float]] = field(default_factory=dict)
    # The rows of estimates.csv, and fields on the owned cells.
    estimates: list[tuple[Any, ...]] = field(default_factory=list)
    cells: dict[str, Array] = field(default_factory=dict)


@dataclass(frozen=True)
class Defaults:
    """What `[optimizer]` means where it is silent."""

    kind: str
    max_solves: int
    tolerance: float
    # How far one step may move a variable, in the problem's own units.
    step: float


class Runnable(Problem):
    """For `lgf run`: how it is optimized, started and resumed."""

    mesh: "Mesh"
    # A number for each owned variable that does not depend on the partition.
    ids: Indices
    defaults: Defaults
    continuation: Continuation = Staged()
    has_hessian = False
    # As in `StoppingCriteria`. It is for solves that need a near start, such as those by Newton's method.
    max_backtracks = 0
    # True evaluations beside those of the optimization.
    extra_solves = 0
    # The study's file of an earlier design, which the study reads and hands to `start_from`.
    start_file: str | None = None

    def start_from(self, design: Array) -> None:
        raise NotImplementedError

    def precheck(self) -> None:
        """Before a first start: say what only a solve can show to be out of reach."""

    def require_unchanged(self, sample: Sample) -> None:
        """Refuse to resume from a checkpoint's sample if that is of another model, which the study cannot show."""

    def recognises(self, sample: Sample, context: Context) -> bool:
        """Whether a checkpoint's sample still has its objective, in a release that may be more exact."""
        return True


class Reportable(Runnable):
    """For the results folder. All is of the last solve that was kept."""

    # The field that pictures and the time series show.
    shown: str
    findings = Findings()

    def conclude(self, x: Array) -> None:
        """After a run that was not stopped, and before its results are asked for: fill in `findings` on its point."""

    def fields(self) -> Fields:
        raise NotImplementedError

    def design(self) -> Fields:
        """The shown field alone, which must be cheap."""
        return self.fields()

    def spread(self, name: str, vector: Array) -> Fields:
        """A vector in the space of the variables, as a field."""
        return Fields()

    def metrics(self) -> dict[str, float]:
        return {}

    def violations(self) -> list[float]:
        """The share by which each value that the study constrains exceeds its limit."""
        return []

    def traces(self) -> Any:
        """Measured and fitted readings, if the problem has any."""
        return None


class Checkable(Runnable):
    """For `lgf check`: what it shows of a study, and where it tests the gradient."""

    # What each `where` of the study selects.
    selected: dict[str, str]

    def totals(self) -> list[tuple[str, Array, Array]]:
        """For each load case of a structure: its name, its force, and its moment about the origin."""
        return []

    def test_context(self, x: Array) -> Context:
        """One in which all of the model is at work at this point."""
        return Context(stage=self.continuation.stages - 1)

    def probe(self, random: np.random.Generator) -> tuple[Array, Array]:
        """A point away from the start and a direction, for a Taylor test; the same on any partition."""
        shift, direction = (self.defaults.step * _noise(self.ids, self.domain.ranks, random) for _ in range(2))
        lower, upper = self.domain.lower, self.domain.upper
        margin = np.minimum(self.defaults.step, np.subtract(upper, lower) / 4)
        return np.clip(self.start + shift, lower + margin, upper - margin), direction * (margin / self.defaults.step)


class Model(Reportable, Checkable):
    """A problem on a mesh, as a study has it."""


@runtime_checkable
class Coarsenable(Protocol):
    """For the grid sequence: a model that has coarser versions, which are such models too."""

    def coarsened(self, mesh: "MeshSettings", level: int) -> Model | None:
        """With cells that are 2^level times as long, if that serves. `mesh` is the table of its own."""

    def prolong(self, values: Array, finer: "Mesh") -> Array:
        """Of a coarsened model: values on its cells, carried to those of a finer mesh."""


def _noise(ids: Indices, ranks: Ranks, random: np.random.Generator) -> Array:
    """A number between -1 and 1 for each id. Every rank draws them all, a batch at a time, and keeps its own."""
    count, order, noise = int(ranks.max(ids)) + 1, np.argsort(ids), np.empty(len(ids))
    firsts = range(0, count, NOISE_BATCH)
    for first, mine in zip(firsts, np.split(order, np.searchsorted(ids[order], firsts[1:])), strict=True):
        noise[mine] = random.uniform(-1, 1, min(NOISE_BATCH, count - first))[ids[mine] - first]
    return noise


class ProblemSettings(Section):
    """The `[problem]` table."""

    needs_torch: ClassVar[bool] = False

    kind: str = setting("The kind of problem, which decides its other keys.", ...)

    @property
    def needs_verification(self) -> bool:
        """Whether it has a constraint that only an analysis of the part can show to be met."""
        return False

    def resumed(self) -> Self:
        """The settings without what only a first start needs."""
        return self
