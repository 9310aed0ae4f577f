"""*PARAMETER: values for the `<name>` in later lines. Its lines are Python, of which only arithmetic is understood."""

import ast
import math
import operator
import re
import warnings
from collections.abc import Callable

from lgf_fem.io.meshes.abaqus.cards import KeywordCard

_OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_OF_MATH = ("pow", "sqrt", "sin", "cos", "tan", "asin", "acos", "atan", "exp", "log", "log10")
_FUNCTIONS: dict[str, Callable[..., float]] = {"abs": abs, "int": int, "float": float}
_FUNCTIONS |= {name: getattr(math, name) for name in _OF_MATH}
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
        except (ValueError, SyntaxError, ArithmeticError, LookupError, TypeError):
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
    return _arithmetic(tree.body, values)


def _arithmetic(node: ast.expr, values: dict[str, float | str]) -> float:
    result: object = None
    match node:
        case ast.Constant(value):
            result = value
        case ast.Name(name):
            result = values[name]
        case ast.UnaryOp(sign, operand):
            result = _OPERATORS[type(sign)](_arithmetic(operand, values))
        case ast.BinOp(left, sign, right):
            a, b = _arithmetic(left, values), _arithmetic(right, values)
            # 1/2 is 0 or 0.5, depending on the version of Abaqus.
            if not (isinstance(sign, ast.Div) and isinstance(a, int) and isinstance(b, int) and a % b):
                result = _OPERATORS[type(sign)](a, b)
        case ast.Call(ast.Name(name), arguments, []):
            result = _FUNCTIONS[name](*(_arithmetic(argument, values) for argument in arguments))
    if not isinstance(result, int | float) or not abs(result) < 1e50:
        raise ValueError
    return result
