"""Which blocks of a pyadjoint tape hang together. Lists of blocks are in the tape's order."""

from typing import Any

import ufl
from ufl.algorithms.analysis import extract_type


def downstream(blocks: list[Any], start: Any) -> tuple[set[Any], set[Any]]:
    """The blocks that depend on a variable, and all variables that do."""
    found, reached = set(), {start}
    for block in blocks:
        if reached.intersection(block.get_dependencies()):
            found.add(block)
            reached.update(block.get_outputs())
    return found, reached


def upstream(blocks: list[Any], ends: list[Any]) -> list[Any]:
    """The blocks that some variables depend on."""
    found, needed = [], set(ends)
    for block in reversed(blocks):
        if needed.intersection(block.get_outputs()):
            found.append(block)
            needed.update(block.get_dependencies())
    return found[::-1]


def outputs(blocks: list[Any]) -> list[Any]:
    return [variable for block in blocks for variable in block.get_outputs()]


def mentions(held: Any, constant: Any) -> bool:
    """Whether a form or an expression, or one in nested lists, has this untaped Constant."""
    if isinstance(held, list | tuple):
        return any(mentions(one, constant) for one in held)
    return isinstance(held, ufl.Form | ufl.core.expr.Expr) and constant in extract_type(held, ufl.Constant)
