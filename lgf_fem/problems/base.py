"""What a study asks of a problem, beyond being minimized."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from lgf_fem.core.notes import Notes
from lgf_fem.core.ranks import Array, Indices, Ranks
from lgf_fem.core.settings import Section
from lgf_fem.optim.driver import Problem
from lgf_fem.optim.records import Sample

if TYPE_CHECKING:
    from lgf_fem.backends.mesh import Mesh
    from lgf_fem.geometry.settings import MeshSettings

# A design meets a limit if it passes it by no more than this share. The default solver tolerance is no finer.
FEASIBILITY_TOL = 1e-3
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


@dataclass(frozen=True)
class Segment:
    """A part of a gradual continuation: on which grid, up to which progress, and how much a solve adds to that."""

    level: int
    until: float
    pace: float
    # Whether the pace follows the optimizer's gains.
    is_watchful: bool = False


class Model(Problem):
    """A problem on a mesh, as a study runs it."""

    mesh: "Mesh"
    defaults: Defaults
    # A number for each owned variable that does not depend on the partition.
    ids: Indices
    # The field that pictures and the time series show.
    shown: str
    # What each `where` of the study selects.
    selected: dict[str, str]
    has_hessian = False
    # Whether the flow may take `legs` to its last stage.
    may_glide = False
    # With a smaller budget it stays on its own mesh, and goes through its stages.
    least_glide = 40
    # As in `Limits`. It is for solves that need a near start, such as those by Newton's method.
    max_backtracks = 0
    # True evaluations beside those of the optimization.
    extra_solves = 0
    findings = Findings()

    def conclude(self, x: Array) -> None:
        """After a run that was not stopped, and before its results are asked for: fill in `findings` on its point."""

    def fields(self) -> Fields:
        """The results at the last point that was solved and kept."""
        raise NotImplementedError

    def design(self) -> Fields:
        """The shown field alone, which must be cheap."""
        return self.fields()

    def spread(self, name: str, vector: Array) -> Fields:
        """A vector in the space of the variables, as a field."""
        return Fields()

    def metrics(self) -> dict[str, float]:
        return {}

    def limited(self) -> list[float]:
        """The share by which each quantity that the study limits passes its limit."""
        return []

    def totals(self) -> list[tuple[str, Array, Array]]:
        """For each load case of a structure: its name, its force, and its moment about the origin."""
        return []

    def traces(self) -> Any:
        """Measured and fitted readings, if the problem has any."""
        return None

    def legs(self, levels: int) -> list[Segment]:
        """The way to the last stage through so many coarser grids. Empty if the stages serve better."""
        return []

    def stage_at(self, progress: float) -> int:
        """The last stage that so much of that way has prepared a design for."""
        return self.stages - 1

    def coarsened(self, mesh: "MeshSettings", level: int) -> "Model | None":
        """With cells that are 2^level times as long, if that serves. `mesh` is the table of its own."""
        return None

    def prolong(self, values: Array, finer: "Mesh") -> Array:
        """Of a coarsened model: values on its cells, carried to those of a finer mesh."""
        raise NotImplementedError

    def take_up(self, sample: Sample) -> None:
        """Prepare to go on from a checkpoint's point, which is of the present stage; or refuse that."""

    def recognises(self, sample: Sample) -> bool:
        """Whether a checkpoint's point still has its objective, in the present stage and with what is `learned`."""
        return True

    def precheck(self) -> None:
        """Before a first start: say what only a solve can show to be out of reach."""

    def prepare_test(self, x: Array) -> None:
        """Go to the stage in which the gradient is tested at this point."""
        self.stage = self.stages - 1

    def probe(self, random: np.random.Generator) -> tuple[Array, Array]:
        """A point away from the start and a direction, for a Taylor test; the same on any partition."""
        shift, direction = (self.defaults.step * _noise(self.ids, self.domain.ranks, random) for _ in range(2))
        lower, upper = self.domain.lower, self.domain.upper
        margin = np.minimum(self.defaults.step, np.subtract(upper, lower) / 4)
        return np.clip(self.start + shift, lower + margin, upper - margin), direction * (margin / self.defaults.step)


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

    kind: str

    @property
    def needs_verification(self) -> bool:
        """Whether it has a limit that only an analysis of the part can show to be met."""
        return False

    def resumed(self) -> Self:
        """The settings without what only a first start needs."""
        return self
