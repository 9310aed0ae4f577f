"""A small, dense Hessian from pairs of a move and the change of the gradient along it."""

import numpy as np

from lgf_fem.core.ranks import Array

# Along a move where the objective is not convex, the model keeps this share of its curvature (Powell, 1978).
DAMPING = 0.2
# A pair is made conjugate to at most so many before it, while one symmetric matrix explains both to within the
# second number, and this share of its curvature is left.
CONJUGATES, ASYMMETRY, LEAST_LEFT = 3, 0.1, 1e-3

type Pair = tuple[Array, Array]


def bfgs(moves: Array, changes: Array) -> Array | None:
    """None if no variable has moved."""
    sizes = np.linalg.norm(moves, axis=1)
    moves, changes = (rows[sizes > 0] / sizes[sizes > 0, None] for rows in (moves, changes))
    if not len(moves):
        return None
    bends, sizes = np.sum(moves * changes, axis=1), np.linalg.norm(changes, axis=1)
    convex = bends > 1e-8 * sizes
    # What the window has not seen is taken to be as stiff as the newest convex move suggests.
    hessian = np.eye(moves.shape[1]) * (sizes[convex][-1] if convex.any() else 1e-8)
    earlier: list[Pair] = []
    for move, change, usable in zip(moves, changes, convex, strict=True):
        if usable:
            move, change = _conjugate(move, change, earlier)
            earlier = [(move, change), *earlier[: CONJUGATES - 1]]
        image = hessian @ move
        if not move @ image > 0:
            continue
        change = change if usable else DAMPING * image
        hessian += np.outer(change, change / (move @ change)) - np.outer(image, image / (move @ image))
    return hessian if np.isfinite(hessian).all() else None


def _conjugate(move: Array, change: Array, earlier: list[Pair]) -> Pair:
    """An update along a conjugate move keeps what the earlier ones have taught (Vlcek and Luksan, 2013)."""
    bend = move @ change
    for other_move, other_change in earlier:
        other_bend = other_move @ other_change
        forth, back = move @ other_change / other_bend, change @ other_move / other_bend
        left = move @ change - forth * back * other_bend
        if left < LEAST_LEFT * bend or abs(forth - back) > ASYMMETRY * np.sqrt(left / other_bend):
            break
        move, change = move - forth * other_move, change - back * other_change
    return move, change
