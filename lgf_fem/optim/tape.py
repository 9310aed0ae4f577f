"""A pyadjoint tape whose blocks are whole stages: a filter, a self-adjoint solve, time stepping."""

from functools import reduce
from typing import Any

import numpy as np
from pyadjoint import Block, Control, OverloadedType, ReducedFunctional, Tape, set_working_tape

from lgf_fem.core.ranks import Array, Ranks
from lgf_fem.optim.context import Context
from lgf_fem.optim.stages import Pullback, Stage


class Field(OverloadedType):
    """A rank's owned entries of a vector, as a variable of the tape. The array is never changed in place.

    The context of a solve goes down the tape with its values.
    """

    def __init__(self, array: Array, ranks: Ranks, context: Context | None = None) -> None:
        super().__init__()
        self.array, self.ranks, self.context = array, ranks, context or Context()

    def _ad_create_checkpoint(self) -> "Field":
        return self

    def _ad_restore_at_checkpoint(self, checkpoint: "Field") -> "Field":
        return checkpoint

    def _ad_init_object(self, other: "Field") -> "Field":
        return other

    def _ad_mul(self, factor: float) -> "Field":
        return Field(factor * self.array, self.ranks)

    def _ad_add(self, other: "Field") -> "Field":
        return Field(self.array + other.array, self.ranks)

    def _ad_dot(self, other: "Field") -> float:
        return self.ranks.dot(self.array, other.array)

    __mul__, __add__ = _ad_mul, _ad_add


class StageBlock(Block):
    """The sum of some stages of one input."""

    def __init__(self, stages: tuple[Stage, ...], source: Field) -> None:
        super().__init__()
        self.stages = stages
        self.pullbacks: list[Pullback] = []
        self.add_dependency(source)

    def recompute_component(self, inputs: list[Field], block_variable: Any, idx: int, prepared: Any) -> Field:
        # What the last pullbacks hold, such as a whole time history, goes before more of it is made.
        self.pullbacks = []
        outputs = []
        for stage in self.stages:
            output, pullback = stage(inputs[0].array, inputs[0].context)
            outputs.append(output)
            self.pullbacks.append(pullback)
        return Field(reduce(np.add, outputs), inputs[0].ranks, inputs[0].context)

    def evaluate_adj_component(
        self, inputs: list[Field], adj_inputs: list[Field], block_variable: Any, idx: int, prepared: Any = None
    ) -> Field:
        return Field(reduce(np.add, [pullback(adj_inputs[0].array) for pullback in self.pullbacks]), inputs[0].ranks)


def record(start: Array, ranks: Ranks, *steps: Stage | tuple[Stage, ...]) -> ReducedFunctional:
    """Tape a chain of stages, once and without running them. A tuple is a sum of stages.

    The last stage gives the responses, the same on every rank: the objective, then any constraints.
    """
    tape = Tape()
    with set_working_tape(tape):
        variable = design = Field(start, ranks)
        for step in steps:
            block = StageBlock(step if isinstance(step, tuple) else (step,), variable)
            tape.add_block(block)
            variable = Field(np.zeros(0), ranks)
            block.add_output(variable.create_block_variable())
        return ReducedFunctional(variable, Control(design), tape=tape)


def replay(functional: ReducedFunctional, x: Array, context: Context, ranks: Ranks) -> tuple[Array, list[Array]]:
    """The responses at `x`, and the gradient of each."""
    responses = functional(Field(x, ranks, context)).array
    seeds = np.eye(len(responses))
    gradients = [functional.derivative(adj_input=Field(seed, ranks)).array for seed in seeds]
    # The tape would hold the derivative at each of its variables until the next replay.
    functional.tape.reset_variables()
    return responses, gradients
