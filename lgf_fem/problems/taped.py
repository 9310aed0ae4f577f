"""A model whose objective and gradient come from a pyadjoint reduced functional."""

from typing import Any

from lgf_fem.core.ranks import Array
from lgf_fem.optim.adapters.functional import restore_tape, save_tape
from lgf_fem.optim.context import Context
from lgf_fem.optim.records import Evaluation
from lgf_fem.optim.tape import replay
from lgf_fem.problems.base import Model


class TapedModel[Solution](Model):
    functional: Any
    # What the last solve left: fields for the output, and the next warm start. Replaced, never changed.
    solution: Solution | None = None

    @property
    def solved(self) -> Solution:
        assert self.solution is not None
        return self.solution

    @property
    def solved_at(self) -> tuple[Array, Context]:
        """The variables and the context of that solve."""
        control = self.functional.controls[0].tape_value()
        return control.array, control.context

    def evaluate(self, x: Array, context: Context) -> Evaluation:
        responses, gradients = replay(self.functional, x, context, self.domain.ranks)
        constraints = tuple(zip(responses[1:].tolist(), gradients[1:], strict=True))
        return Evaluation(float(responses[0]), gradients[0], constraints=constraints)

    def snapshot(self) -> Any:
        return self.solution, save_tape(self.functional.tape)

    def restore(self, snapshot: Any) -> None:
        self.solution, tape = snapshot
        restore_tape(tape)
