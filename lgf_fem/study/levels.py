"""`Auto` lets a layout form on coarser grids, each with cells twice as long, before the study's own mesh."""

from collections.abc import Generator
from contextlib import closing, suppress

from lgf_fem.core import memory
from lgf_fem.core.errors import InputError, SolveError
from lgf_fem.core.ranks import Array
from lgf_fem.core.state import Record
from lgf_fem.driver import Driver
from lgf_fem.problems.base import Fields, Model
from lgf_fem.study.settings import Study

# The coarse grids together take at most this share of the budget, and are used only if each gets this many solves.
SHARE, LEAST_SOLVES = 0.4, 10


class Levels:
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
            self._begin(study, (study.flow.levels or 1) - 1)

    def _begin(self, study: Study, wanted: int) -> None:
        affordable = SHARE * min(self.driver.budget) / LEAST_SOLVES if self.own.may_coarsen else 0
        self._build(study, int(min(affordable, wanted)))
        if len(self.coarse) < wanted:
            self.own.part.note(f"flow.levels: this study and its budget allow only {len(self.coarse) + 1}.")
        if self.coarse:
            self._move(len(self.coarse), self.coarse[-1].start, stage=0)

    def _build(self, study: Study, most: int) -> None:
        for level in range(1, most + 1):
            try:
                with self.driver.timed("coarse_setup"):
                    model = self.own.coarsened(study.mesh, level)
            except InputError:
                # Such as a load that no coarse cell has. The study's own mesh does without.
                model = None
            if model is None:
                return
            self.coarse.append(model)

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
        return Fields(cells={name: model.lifted(one, self.own.part) for name, one in model.design().cells.items()})

    def run(self) -> Generator[Record]:
        """As the driver's, through all levels."""
        while self.driver.state.level:
            # Such as a load that the coarse void has cut off. If the study's own mesh fails too, it says why.
            with suppress(InputError, SolveError):
                yield from self._run_coarse()
            self.descend(self.driver.state.level - 1)
        yield from self.driver.run(self.own)

    def _run_coarse(self) -> Generator[Record]:
        with closing(self.driver.run(self.present)) as records:
            while not self._is_over() and (record := next(records, None)) is not None:
                yield record

    def _is_over(self) -> bool:
        driver, state = self.driver, self.driver.state
        spent = (len(state.history), state.following.epoch)
        used_up = any(now + state.level > SHARE * limit for now, limit in zip(spent, driver.budget, strict=True))
        return used_up or state.stage > 0 or driver.has_settled()

    def descend(self, level: int) -> None:
        """Carry the design to a finer level."""
        state, finer = self.driver.state, self.at(level)
        if state.kept is None:
            self._move(level, finer.start, stage=0)
        else:
            x = finer.domain.project(self.coarse[state.level - 1].lifted(state.kept.x, finer.part))
            self._move(level, x, stage=0 if level else min(1, finer.stages - 1))
        del self.coarse[level:]
        memory.release()

    def _move(self, level: int, x: Array, stage: int) -> None:
        model = self.at(level)
        self.driver.move(model.domain, x, level, model.part.cell_count / self.own.part.cell_count, stage)
