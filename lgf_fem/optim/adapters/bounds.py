"""Bounds as users write them: our `(low, high)`, SciPy's pair for each variable, or SciPy's `Bounds`."""

from numbers import Real
from typing import Any

import numpy as np

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array
from lgf_fem.optim.adapters.vectors import VectorLayout
from lgf_fem.optim.domain import Domain

type Pairs = list[tuple[float | None, float | None]]

_FORMS = (
    "bounds must be (low, high), each None, a number or a vector like x; or as in SciPy, a Bounds or a "
    "(low, high) pair for each variable."
)


def bounded_domain(layout: VectorLayout, start: Array, bounds: Any) -> Domain:
    """Check a user's start and bounds."""
    ranks = layout.ranks
    if ranks.sum(layout.owned) == 0:
        raise InputError("There are no variables to optimize.")
    if ranks.any(~np.isfinite(start)):
        raise InputError("The start holds NaN or infinity.")
    if bounds is None:
        return Domain(ranks)
    low, high = _sides(bounds, layout.parts)
    lower = -np.inf if low is None else layout.bound(low, "The lower bound", -np.inf)
    upper = np.inf if high is None else layout.bound(high, "The upper bound")
    if ranks.any(~np.less_equal(lower, upper) | np.isposinf(lower) | np.isneginf(upper)):
        raise InputError("bounds must be (low, high) with low <= high and no NaN.")
    return Domain(ranks, lower, upper)


def _sides(bounds: Any, variables: int | None) -> tuple[Any, Any]:
    """The lower side and the upper one."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        low, high = np.asarray(bounds.lb), np.asarray(bounds.ub)
        return low.item() if low.size == 1 else low.tolist(), high.item() if high.size == 1 else high.tolist()
    if isinstance(bounds, zip):
        bounds = list(bounds)
    if not _is_sequence(bounds):
        raise InputError(_FORMS)
    pairs = _as_pairs(bounds)
    if pairs is not None and len(pairs) == 1:
        return pairs[0]
    if pairs is not None and len(pairs) == variables and (variables != 2 or _meant_as_pairs(bounds, pairs)):
        return _filled([low for low, _ in pairs], -np.inf), _filled([high for _, high in pairs], np.inf)
    if len(bounds) != 2:
        counted = pairs is not None and variables is not None
        raise InputError(f"bounds has {len(bounds)} pairs for {variables} variables." if counted else _FORMS)
    return bounds[0], bounds[1]


def _is_sequence(value: Any) -> bool:
    return isinstance(value, tuple | list) or (isinstance(value, np.ndarray) and value.ndim > 0)


def _as_pairs(bounds: Any) -> Pairs | None:
    for pair in bounds:
        if not (_is_sequence(pair) and len(pair) == 2 and all(end is None or isinstance(end, Real) for end in pair)):
            return None
    return [(low, high) for low, high in bounds]


def _filled(ends: list[float | None], default: float) -> list[float]:
    return [default if end is None else float(end) for end in ends]


def _meant_as_pairs(bounds: Any, rows: Pairs) -> bool:
    """Two rows of two numbers are a pair for each of two variables, or else the lower and the upper side."""
    columns: Pairs = [(rows[0][0], rows[1][0]), (rows[0][1], rows[1][1])]
    as_pairs, as_sides = _are_ordered(rows), _are_ordered(columns)
    if any(None in pair for pair in rows) and all(isinstance(pair, tuple) for pair in bounds):
        as_sides = as_sides and not as_pairs  # tuples with None in them are SciPy's idiom
    if as_pairs != as_sides:
        return as_pairs
    if not as_pairs or rows[0][1] == rows[1][0]:
        return False  # no reading fits, which is reported later; or both are the same
    vectors = isinstance(bounds, tuple | list) and all(isinstance(side, np.ndarray) for side in bounds)
    if vectors or (isinstance(bounds, tuple) and not any(isinstance(side, tuple) for side in bounds)):
        return False
    raise InputError(
        "bounds is ambiguous: it may be a (low, high) pair for each of the two, as in SciPy, or the lower bounds and "
        "then the upper ones. Write scipy.optimize.Bounds(lower, upper), or a tuple of two lists: ([...], [...])."
    )


def _are_ordered(pairs: Pairs) -> bool:
    """Whether these are valid bounds that do not fix every variable."""
    lower, upper = _filled([low for low, _ in pairs], -np.inf), _filled([high for _, high in pairs], np.inf)
    valid = all(low <= high and low < np.inf and high > -np.inf for low, high in zip(lower, upper, strict=True))
    return valid and lower != upper
