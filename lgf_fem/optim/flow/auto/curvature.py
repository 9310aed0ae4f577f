"""A small, dense Hessian by BFGS updates, from pairs of a move and the change of the gradient along it."""

from dataclasses import dataclass

import numpy as np

from lgf_fem.core.ranks import Array


@dataclass(frozen=True)
class BFGSTuning:
    # Along a move where the objective is not convex, the model keeps this share of its curvature (Powell, 1978).
    damping: float = 0.2
    # A pair is made conjugate to at most so many before it, as long as one symmetric matrix nearly explains both,
    # and this share of its curvature is left.
    max_conjugates: int = 3
    max_asymmetry: float = 0.1
    min_curvature_left: float = 1e-3


TUNING = BFGSTuning()

type Pair = tuple[Array, Array]


def bfgs(moves: Array, changes: Array) -> Array | None:
    """None if no variable has moved."""
    sizes = np.linalg.norm(moves, axis=1)
    moves, changes = (rows[sizes > 0] / sizes[sizes > 0, None] for rows in (moves, changes))
    if not len(moves):
        return None
    sizes = np.linalg.norm(changes, axis=1)
    convex = np.sum(moves * changes, axis=1) > 1e-8 * sizes
    # What the window has not seen is taken to be as stiff as the newest convex move suggests.
    hessian = np.eye(moves.shape[1]) * (sizes[convex][-1] if convex.any() else 1e-8)
    earlier: list[Pair] = []
    for move, change, is_convex in zip(moves, changes, convex, strict=True):
        if is_convex:
            move, change = _conjugate(move, change, earlier)
            earlier = [(move, change), *earlier[: TUNING.max_conjugates - 1]]
        image = hessian @ move
        if not move @ image > 0:
            continue
        change = change if is_convex else TUNING.damping * image
        hessian += np.outer(change, change / (move @ change)) - np.outer(image, image / (move @ image))
    return hessian if np.isfinite(hessian).all() else None


def _conjugate(move: Array, change: Array, earlier: list[Pair]) -> Pair:
    """An update along a conjugate move keeps what the earlier ones have taught (Vlcek and Luksan, 2013)."""
    curvature = move @ change
    for other_move, other_change in earlier:
        other_curvature = other_move @ other_change
        forth, back = move @ other_change / other_curvature, change @ other_move / other_curvature
        left = move @ change - forth * back * other_curvature
        is_spent = left < TUNING.min_curvature_left * curvature
        if is_spent or abs(forth - back) > TUNING.max_asymmetry * np.sqrt(left / other_curvature):
            break
        move, change = move - forth * other_move, change - back * other_change
    return move, change
