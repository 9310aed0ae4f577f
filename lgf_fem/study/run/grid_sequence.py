"""Grid sequencing: an accelerated continuation lets a layout form on coarser grids, each with twice the cell size."""

from collections.abc import Generator
from dataclasses import replace

from lgf_fem.core.errors import InputError, SolveError
from lgf_fem.core.ranks import Array
from lgf_fem.optim.continuation.accelerated import Accelerated
from lgf_fem.optim.driver import Driver
from lgf_fem.optim.optimizers.mma import MMA
from lgf_fem.optim.records import Record
from lgf_fem.optim.state import ContinuationState
from lgf_fem.problems.base import Coarsenable, Fields, Model
from lgf_fem.runtime import memory
from lgf_fem.study.config.settings import Study

# Unless the study gives `flow.levels`.
MAX_COARSE_GRIDS = 3
_SCOPE = (
    "they serve compliance, heat and mechanisms under MMA, without constraints, self-weight, a rule that reshapes or a "
    "start."
)


class GridSequence:
    """A run's models. Level 0 is the study's own; the state of the continuation says which one is being solved."""

    def __init__(self, study: Study, own: Model, driver: Driver) -> None:
        self.study, self.own, self.driver = study, own, driver
        self.coarse: list[Model] = []

    def accelerate(self) -> None:
        """At the start of a run: put it on the accelerated route and the coarsest grid, as far as those serve."""
        if self.study.flow.mode != "auto":
            return
        wanted, notes = self.study.flow.levels, self.own.mesh.notes
        driver, continuation = self.driver, self.driver.continuation
        if not isinstance(continuation, Accelerated) or not isinstance(driver.optimizer, MMA):
            reason = _SCOPE
        elif min(driver.budget) - len(driver.state.history) < continuation.route.min_budget:
            reason = f"they need a budget of {continuation.route.min_budget} or more."
        else:
            refusal = self._build(MAX_COARSE_GRIDS if wanted is None else wanted - 1)
            reason = refusal or "a further one could not hold the layout."
            if refusal and wanted is None and not self.coarse:
                notes.info(f"The flow goes without coarser grids, which would save work: {refusal}")
            if continuation.route.segments(level := len(self.coarse)):
                x = self.coarse[-1].start if level else driver.state.next_iterate.x
                self._restart(x, continuation.start_of_route(), level)
        if wanted is not None and len(self.coarse) < wanted - 1:
            notes.info(f"flow.levels: the run has only {len(self.coarse)} coarser grids, since {reason}")

    def rebuild(self, level: int) -> None:
        """For a run that resumes on this level."""
        self._build(level)
        if len(self.coarse) < level:
            raise InputError("the coarse grid of the run to resume cannot be built here. Start anew with --force.")

    def _build(self, count: int) -> str | None:
        """Returns why a grid refused the study, if one did."""
        for level in range(1, count + 1):
            try:
                with self.driver.timed("coarse_setup"):
                    model = self.own.coarsened(self.study.mesh, level) if isinstance(self.own, Coarsenable) else None
            except InputError:
                return f"the supports, loads and regions do not all fit the grid of 1/{2**level}."
            if model is None:
                break
            self.coarse.append(model)
        return None

    @property
    def level(self) -> int:
        return self.driver.state.continuation.level

    def at(self, level: int) -> Model:
        return self.coarse[level - 1] if level else self.own

    @property
    def present(self) -> Model:
        return self.at(self.level)

    def _prolong(self, values: Array, finer: Model) -> Array:
        assert isinstance(self.present, Coarsenable)
        return self.present.prolong(values, finer.mesh)

    def design(self) -> Fields:
        """The last kept one, on the study's own mesh."""
        if not self.level:
            return self.own.design()
        return Fields(cells={name: self._prolong(one, self.own) for name, one in self.present.design().cells.items()})

    def run(self) -> Generator[Record]:
        """As the driver's, through all levels. A budget that a resumed run has lowered can end it on any."""
        while level := self.level:
            try:
                yield from self.driver.run(self.present)
                failure = self.driver.failure
            except (InputError, SolveError) as error:
                # Such as a load that the coarse void has cut off.
                failure = str(error)
            if failure is not None:
                self.own.mesh.notes.info(f"The grid of 1/{2**level} was left early, because it failed: {failure}")
            elif self.driver.status is not None:
                return
            self.refine(level - 1)
        yield from self.driver.run(self.own)

    def refine(self, level: int) -> None:
        """Carry the design to a finer level."""
        state, finer = self.driver.state, self.at(level)
        x = finer.domain.project(self._prolong(state.next_iterate.x, finer)) if state.history else finer.start
        self._restart(x, state.continuation, level)
        del self.coarse[level:]
        memory.release()

    def _restart(self, x: Array, continuation: ContinuationState, level: int) -> None:
        model = self.at(level)
        work = model.mesh.cell_count / self.own.mesh.cell_count
        self.driver.restart(x, replace(continuation, level=level, work=work), domain=model.domain)
