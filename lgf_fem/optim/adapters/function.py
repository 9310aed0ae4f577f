"""A Python function of a NumPy array or a PETSc vector, as a problem."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from lgf_fem.core.errors import InputError, SolveError
from lgf_fem.core.ranks import Array
from lgf_fem.optim.adapters.bounds import bounded_domain
from lgf_fem.optim.adapters.hessians import MatrixHessian, PetscHessian
from lgf_fem.optim.adapters.vectors import VectorLayout, is_petsc, real_numbers
from lgf_fem.optim.context import Context
from lgf_fem.optim.problem import Problem
from lgf_fem.optim.records import Evaluation


class FunctionProblem(Problem):
    def __init__(self, function: Callable[[Any], Any], layout: VectorLayout, x0: Any, bounds: Any) -> None:
        self.function, self.layout = function, layout
        self.start = layout.read(x0, "x0")
        self.domain = bounded_domain(layout, self.start, bounds)

    def evaluate(self, x: Array, context: Context) -> Evaluation:
        self.layout.tidy()
        answer = self.function(self.layout.write(x))
        if not isinstance(answer, tuple | list) or len(answer) not in (2, 3):
            raise InputError("f must return (value, gradient), or (value, gradient, hessian) for Newton.")
        value = real_numbers(answer[0], "The value of f")
        if value.size != 1:
            raise InputError(f"The value of f must be one number, not an array of shape {value.shape}.")
        if value.item() == np.inf:
            raise SolveError("the objective is not finite.")
        evaluation = Evaluation(value.item(), self.layout.read(answer[1], "The gradient"))
        if len(answer) == 2:
            return evaluation
        hessian = (PetscHessian if is_petsc(answer[2], "Mat") else MatrixHessian)(answer[2], self.domain.ranks)
        return replace(evaluation, solve_hessian=hessian.solve, hessian=hessian)
