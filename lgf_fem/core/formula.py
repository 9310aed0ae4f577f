"""Formulas in x, y, z and t. The text is parsed into a tree of known operations, and never executed."""

import ast
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from lgf_fem.core.errors import InputError, suggest
from lgf_fem.core.ranks import Array

type Term = Callable[[Mapping[str, Any]], Any]

MAX_LENGTH = 4000
MAX_DEPTH = 200
_CONSTANTS = {"pi": np.pi, "e": np.e}
_FUNCTIONS: dict[str, Any] = {
    name: getattr(np, name)
    for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log", "log10", "sqrt", "abs", "sign")
} | {"floor": np.floor, "atan": np.arctan, "atan2": np.arctan2, "min": np.minimum, "max": np.maximum}
_OPERATORS: dict[type, Any] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}


@dataclass(frozen=True)
class Arithmetic:
    """All that an expression may use. Every literal and every result goes through `number`."""

    constants: Mapping[str, Any]
    functions: Mapping[str, Any]
    operators: Mapping[type, Any]
    number: Callable[[Any], Any]

    def read(self, node: ast.expr, variables: Sequence[str] = (), depth: int = 0) -> Term:
        if depth > MAX_DEPTH:
            raise InputError(f"the formula nests more than {MAX_DEPTH} operations.")

        def apply(function: Any, *operands: ast.expr) -> Term:
            terms = [self.read(operand, variables, depth + 1) for operand in operands]
            return lambda values: self.number(function(*(term(values) for term in terms)))

        match node:
            case ast.Constant(int(number) | float(number)) if abs(number) < 1e300:
                return lambda _: self.number(number)
            case ast.Name(name) if name in self.constants:
                return lambda _: self.constants[name]
            case ast.Name(name) if name in variables:
                return lambda values: values[name]
            case ast.Name(name):
                known = ", ".join([*variables, *self.constants])
                raise InputError(f"this formula cannot use {name!r}; its names are {known}.")
            case ast.BinOp(left, operator, right) if type(operator) in self.operators:
                return apply(self.operators[type(operator)], left, right)
            case ast.UnaryOp(sign, operand) if type(sign) in self.operators:
                return apply(self.operators[type(sign)], operand)
            case ast.Compare(left, tests, others) if all(type(test) in self.operators for test in tests):
                checks = [self.operators[type(test)] for test in tests]
                return apply(lambda *sides: _chain(checks, sides), left, *others)
            case ast.Call(ast.Name(name), operands, []):
                if name not in self.functions:
                    raise InputError(f"there is no function {name!r}. {suggest(name, self.functions, 'functions')}")
                if isinstance(function := self.functions[name], np.ufunc) and len(operands) != function.nin:
                    raise InputError(f"{name} is given {len(operands)} values, and takes {function.nin}.")
                return apply(function, *operands)
        raise InputError("a formula holds only numbers, names, functions, + - * / % ^ and < <= > >=.")


_ON_ARRAYS = Arithmetic(_CONSTANTS, _FUNCTIONS, _OPERATORS, lambda value: 1.0 * value)


class Formula:
    """A comparison is 1 where it holds and 0 elsewhere. Both ** and ^ are powers."""

    def __init__(self, text: str, variables: str = "xyzt") -> None:
        if len(text) > MAX_LENGTH:
            raise InputError(f"the formula exceeds the limit of {MAX_LENGTH:,} characters.")
        try:
            if "#" in text:
                raise SyntaxError
            with warnings.catch_warnings(action="ignore"):
                tree = ast.parse(" ".join(text.replace("^", "**").split()), mode="eval")
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise InputError(f"{text!r:.80} is not a formula. Write one such as '2 * sin(pi * x)'.") from None
        self._term = _ON_ARRAYS.read(tree.body, list(variables))
        self.used = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)} & set(variables)

    def __call__(self, points: Array, time: Array | float = 0.0) -> Array:
        """The value at each point. It may be NaN or infinite: the caller knows whom to blame."""
        values = {"y": 0.0, "z": 0.0, "t": time} | dict(zip("xyz", points.T, strict=False))
        with np.errstate(all="ignore"):
            return self._term(values) + np.zeros(len(points))


def _chain(checks: list[Any], sides: tuple[Any, ...]) -> Any:
    holds = 1.0
    for check, (left, right) in zip(checks, pairwise(sides), strict=True):
        holds = holds * check(left, right)
    return holds
