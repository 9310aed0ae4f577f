"""`Auto` lets a layout form on coarser grids, each with cells twice as long, before the study's own mesh."""

from collections.abc import Generator
from contextlib import closing

from lgf_fem.core.errors import InputError, SolveError
from lgf_fem.core.ranks import Array
from lgf_fem.optim.continuation import watchful_pace
from lgf_fem.optim.driver import Driver
from lgf_fem.optim.optimizers.mma import MMA
from lgf_fem.optim.records import Record
from lgf_fem.problems.base import Fields, Model, Segment
from lgf_fem.runtime import memory
from lgf_fem.study.config.settings import Study

# Without `flow.levels`, there are at most so many coarser grids.
MOST = 3


class GridSequence:
    """A run's models. Level 0 is the study's own; the driver's state says which one is being solved."""

    def __init__(self, study: Study, own: Model, driver: Driver, resumed_at: int | None = None) -> None:
        """For a new run, this moves the driver to the coarsest level."""
        self.own, self.driver = own, driver
        self.coarse: list[Model] = []
        if resumed_at is not None:
            self._build(study, resumed_at)
            if len(self.coarse) < resumed_at:
                raise InputError("the coarse grid of the run to resume cannot be built here. Start anew with --force.")
        elif study.flow.mode == "auto":
            self._begin(study)

    def _begin(self, study: Study) -> None:
        wanted, driver = study.flow.levels, self.driver
        if not self.own.may_glide or not isinstance(driver.optimizer, MMA):
            reason = "they serve compliance under MMA, without constraints, self-weight, a ramp or a start."
        elif min(driver.budget) - len(driver.state.history) < self.own.least_glide:
            reason = f"they need a budget of {self.own.least_glide} or more."
        else:
            refusal = self._build(study, MOST if wanted is None else wanted - 1)
            reason = refusal or "a further one could not hold the layout."
            if refusal and wanted is None and not self.coarse:
                self.own.mesh.notes.info(f"The flow goes without coarser grids, which would save work: {refusal}")
            if self.own.legs(len(self.coarse)):
                driver.glide()
        if wanted is not None and len(self.coarse) < wanted - 1:
            self.own.mesh.notes.info(f"flow.levels: the run has only {len(self.coarse)} coarser grids, since {reason}")
        if self.coarse:
            self._move(len(self.coarse), self.coarse[-1].start)

    def _build(self, study: Study, most: int) -> str | None:
        """Returns why a grid refused the study, if one did."""
        for level in range(1, most + 1):
            try:
                with self.driver.timed("coarse_setup"):
                    model = self.own.coarsened(study.mesh, level)
            except InputError:
                return f"the supports, loads and regions do not all fit the grid of 1/{2**level}."
            if model is None:
                break
            self.coarse.append(model)
        return None

    def at(self, level: int) -> Model:
        return self.coarse[level - 1] if level else self.own

    @property
    def present(self) -> Model:
        return self.at(self.driver.state.level)

    def design(self) -> Fields:
        """The last kept one, on the study's own mesh."""
        if not (level := self.driver.state.level):
            return self.own.design()
        model = self.coarse[level - 1]
        return Fields(cells={name: model.prolong(one, self.own.mesh) for name, one in model.design().cells.items()})

    def run(self) -> Generator[Record]:
        """As the driver's, through all levels. A budget that a resumed run has lowered can end it on any."""
        state = self.driver.state
        while state.level:
            try:
                yield from self._run_level()
                failure = self.driver.failure
            except (InputError, SolveError) as error:
                # Such as a load that the coarse void has cut off.
                failure = str(error)
            if failure is not None:
                self.own.mesh.notes.info(f"The grid of 1/{2**state.level} was left early, because it failed: {failure}")
            elif self.driver.status is not None:
                return
            self.refine(state.level - 1)
        yield from self._run_level()

    def _run_level(self) -> Generator[Record]:
        state = self.driver.state
        legs = [leg for leg in self._legs() if leg.level == state.level]
        with closing(self.driver.run(self.present)) as records:
            while True:
                if leg := next((leg for leg in legs if state.progress < leg.until), None):
                    self.driver.pace = self._pace(leg)
                elif state.level:
                    return
                if (record := next(records, None)) is None:
                    return
                yield record

    def _pace(self, leg: Segment) -> float:
        driver = self.driver
        return watchful_pace(driver.state, driver.limits, driver.domain, leg.pace) if leg.is_watchful else leg.pace

    def _legs(self) -> list[Segment]:
        state = self.driver.state
        return self.own.legs(max([state.level, *(row.level for row in state.history)])) if self.own.may_glide else []

    @property
    def is_on_the_way(self) -> bool:
        """Whether the last solve was of a problem that only the flow poses."""
        state = self.driver.state
        return self.own.may_glide and (state.level > 0 or state.kept is None or state.kept.progress < 1)

    def refine(self, level: int) -> None:
        """Carry the design to a finer level."""
        state, finer = self.driver.state, self.at(level)
        if state.history:
            self._move(level, finer.domain.project(self.present.prolong(state.following.x, finer.mesh)))
        else:
            self._move(level, finer.start)
        del self.coarse[level:]
        memory.release()

    def _move(self, level: int, x: Array) -> None:
        model = self.at(level)
        self.driver.move(model.domain, x, level, model.mesh.cell_count / self.own.mesh.cell_count)
