from types import SimpleNamespace

import numpy as np
import pytest

from lgf_fem.optim.continuation.accelerated import Accelerated, AdaptiveStep, Segment
from lgf_fem.optim.domain import Domain
from lgf_fem.optim.driver import Driver
from lgf_fem.optim.optimizers.descent import GradientDescent
from lgf_fem.optim.problem import Problem
from lgf_fem.optim.records import Evaluation
from lgf_fem.optim.state import StoppingCriteria


def test_a_long_step_ends_where_its_segment_does(monkeypatch):
    """Or the next one, in which beta rises, would lose its first values."""
    monkeypatch.setattr(AdaptiveStep, "factor", lambda *_: 3.0)
    segments = [Segment(0, 0.7, 0.1, is_adaptive=True), Segment(0, 1.0, 0.02, is_adaptive=True)]
    continuation, seen = Accelerated(2, route=SimpleNamespace(segments=lambda _: segments)), []

    class Bowl(Problem):
        domain = Domain()

        def evaluate(self, x, context):
            seen.append(context.progress)
            return Evaluation(float(x @ x), 2 * x)

    driver = Driver(np.ones(2), Domain(), GradientDescent(0.01), None, StoppingCriteria(200), continuation)
    driver.restart(np.ones(2), continuation.start_of_route())
    list(zip(range(5), driver.run(Bowl()), strict=False))
    assert seen == pytest.approx([0, 0.3, 0.6, 0.7, 0.76])
