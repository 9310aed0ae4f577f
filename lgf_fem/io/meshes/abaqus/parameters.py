"""*PARAMETER: values for the `<name>` in later lines. Its lines are Python, of which only arithmetic is understood."""

import ast
import math
import operator
import re
import warnings
from collections.abc import Callable

from lgf_fem.core.formula import Arithmetic
from lgf_fem.io.meshes.abaqus.cards import KeywordCard
from lgf_fem.io.meshes.abaqus.tables import MAX_MAGNITUDE


def _divide(dividend: float, divisor: float) -> float:
    if isinstance(dividend, int) and isinstance(divisor, int) and dividend % divisor:
        raise ValueError("1/2 is 0 or 0.5, depending on the version of Abaqus")
    return dividend / divisor


def _bounded(value: float) -> float:
    if not abs(value) < MAX_MAGNITUDE:
        raise OverflowError
    return value


_OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: _divide,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_OF_MATH = ("pow", "sqrt", "sin", "cos", "tan", "asin", "acos", "atan", "exp", "log", "log10")
_FUNCTIONS = {"abs": abs, "int": int, "float": float} | {name: getattr(math, name) for name in _OF_MATH}
_USE = re.compile(r"<(\w+)>")
_MAX_LENGTH = 256


def substitute(cards: list[KeywordCard]) -> list[KeywordCard]:
    """A name whose value is not understood stays as it is, and is refused only if the mesh needs it."""
    values: dict[str, float | str] = {"pi": math.pi}
    definitions = [line for card in cards if card.keyword == "PARAMETER" for line in card.lines()]
    for line in definitions:
        name, _, expression = line.partition("=")
        try:
            values[name.strip()] = _value(expression.strip(), values)
        except (ValueError, SyntaxError, ArithmeticError, TypeError):
            values.pop(name.strip(" \t+-*/"), None)

    def filled(text: str) -> str:
        return _USE.sub(lambda use: str(values.get(use[1], use[0])), text)

    for card in cards if definitions else ():
        card.options = {key: filled(value) for key, value in card.options.items()}
        card.data = [filled(text) for text in card.data]
    return cards


def _value(expression: str, values: dict[str, float | str]) -> float | str:
    if len(expression) > _MAX_LENGTH:
        raise ValueError
    if quoted := re.fullmatch(r"""["']([\w .-]{0,80})["']""", expression):
        return quoted[1]
    with warnings.catch_warnings(action="ignore"):
        tree = ast.parse(expression, mode="eval")
    # Strings are no operands: a large multiple of one would fill the memory.
    names = [node.id for node in ast.walk(tree) if isinstance(node, ast.Name)]
    numbers = {name: values[name] for name in names if isinstance(values.get(name), int | float)}
    return Arithmetic(numbers, _FUNCTIONS, _OPERATORS, _bounded).read(tree.body)({})
