"""The equations that a flow has fitted, kept within a bounded size."""

from dataclasses import dataclass, field, replace

from lgf_fem.core.ranks import Array
from lgf_fem.optim.serialization import WHOLE, storable

# A run keeps at most so many numbers of them, which is 32 MB. Each equation counts as at least so many.
MAX_NUMBERS = 4_000_000
MIN_NUMBERS = 2_000


@storable
@dataclass(frozen=True)
class FittedEquation:
    """In the coordinates  a = basis @ x,  it is  da/dt = coefficients @ terms(a);  for Adam, that is the gradient."""

    order: int
    is_of_gradient: bool
    # The time of one epoch.
    time_step: float
    coefficients: Array = field(metadata=WHOLE)
    # The true states that it was fitted to, one for each epoch up to the first of `epochs`.
    fitted: Array = field(metadata=WHOLE)
    # Where it leads, at these epochs.
    epochs: Array = field(metadata=WHOLE)
    trajectory: Array = field(metadata=WHOLE)
    # Its rows are orthonormal over the `variables` of all ranks. `ends` has the forecast's first and last point in all
    # of those. Both are None if there is no room for them.
    basis: Array | None = None
    ends: Array | None = None
    variables: int = 0
    # The solve that checked its forecast.
    solve: int = 0


def bounded(equations: list[FittedEquation]) -> list[FittedEquation]:
    """The newest that fit. Their bases get the room that is then left, again the newest first."""
    kept, room = [], MAX_NUMBERS
    for one in reversed(equations):
        if (size := max(one.coefficients.size + one.fitted.size + one.trajectory.size, MIN_NUMBERS)) <= room:
            kept.append(one)
            room -= size
    for index, one in enumerate(kept):
        if one.basis is not None and (size := (len(one.basis) + 2) * one.variables) <= room:
            room -= size
        elif one.basis is not None:
            kept[index] = replace(one, basis=None, ends=None)
    return kept[::-1]
