"""Checks a study without running it: the mesh, the regions, and the gradient by a Taylor test."""

from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np

from lgf_fem.core.errors import within
from lgf_fem.core.ranks import Ranks
from lgf_fem.problems.base import Checkable, Model
from lgf_fem.study.config.settings import Study
from lgf_fem.study.run.optimization import build_driver, build_model

STEP_SIZES = 0.02 / 2.0 ** np.arange(4)
MIN_RATE = 1.9


@dataclass(frozen=True)
class TaylorTest:
    """|f(x + h d) - f(x) - h g . d|  for each h in STEP_SIZES. With a true gradient it falls as h squared."""

    name: str
    remainders: list[float]
    # A remainder below this is rounding, as all are for a linear function.
    floor: float

    @property
    def rates(self) -> list[float]:
        pairs = pairwise(self.remainders)
        return [float(np.log2(before / after)) for before, after in pairs if min(before, after) > self.floor]

    @property
    def passed(self) -> bool:
        rates = self.rates
        return rates[-1] >= MIN_RATE if rates else self.remainders[-1] <= self.floor


def taylor_test(model: Checkable) -> list[TaylorTest]:
    """For the objective and each constraint, at a seeded point away from the start, with all of the model at work."""
    ranks = model.domain.ranks
    x, direction = model.probe(np.random.default_rng(0))
    context = model.test_context(x)
    base, *moved = (model.evaluate(x + step * direction, context) for step in (0.0, *STEP_SIZES))
    values = np.array([[at.objective, *(value for value, _ in at.constraints)] for at in moved])
    tests = []
    for index, (value, gradient) in enumerate([(base.objective, base.gradient), *base.constraints]):
        remainders = np.abs(values[:, index] - value - STEP_SIZES * ranks.dot(gradient, direction))
        floor = 1e-13 * (abs(value) + (index > 0))
        tests.append(TaylorTest(f"constraint {index}" if index else "objective", remainders.tolist(), floor))
    return tests


def check_study(study: Study, source: Path, ranks: Ranks) -> tuple[Model, list[TaylorTest]]:
    exact = study.changed("solver", tolerance=1e-10)
    with within(source):
        model = build_model(exact, ranks)
        build_driver(study, model)
        model.precheck()
        return model, taylor_test(model)
