"""Whether the tape is the user's model, its parameters have an effect, and its gradients are right."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from lgf_fem.core.errors import InputError, SolveError
from lgf_fem.core.notes import Note
from lgf_fem.core.ranks import Array
from lgf_fem.physics.response_value import ResponseValue
from lgf_fem.problems.user_model.physics import UserPhysics

# Steps of central differences, at a density of 1/2. The usual one comes first. A shorter one serves a model that is
# sharply curved, and a longer one a model with loose solvers.
TEST_STEPS = (0.004, 0.0005, 0.032)
# Two numbers disagree if they differ by this share.
MAX_MISMATCH = 0.02
# Changes below this share of a value are rounding.
ROUNDING = 1e-9
# Its multiples spread evenly between whole numbers.
GOLDEN_RATIO = (1 + 5**0.5) / 2


@dataclass(frozen=True)
class TaylorMiss:
    """A gradient that no finite difference bears out."""

    name: str
    share: float
    # Whether two of the differences agree with each other, so that they cannot be noise.
    is_certain: bool

    def __str__(self) -> str:
        return (
            f"gradient of {self.name} misses its finite difference by {self.share:.0%}. "
            "The model must be smooth and well posed, with tight petsc_options and adjoint_petsc_options."
        )


def require_same_as_recorded(physics: UserPhysics) -> None:
    """The tape repeats each solve with the last values of whatever it does not track."""
    recorded = physics.replay.recorded()
    if not np.all(np.isfinite(recorded)):
        return
    try:
        with physics.trial(1):
            replayed = physics.values_as_taped()
    except SolveError:
        return
    negligible = ROUNDING * max(map(abs, recorded))
    for name, was, now in zip(physics.replay.names, recorded, replayed, strict=True):
        if abs(now - was) > MAX_MISMATCH * max(abs(was), abs(now)) > negligible:
            raise InputError(
                f"the script computed {name} as {was:.6g}, and its tape gives {now:.6g}. All solves on a tape see the "
                "last value of a plain Constant or array. If one changes between solves, make it a "
                "dolfinx_adjoint.Constant, and set it by dolfinx_adjoint.assign. If it was changed afterwards on "
                "purpose, call the functional once at the density before lgf.design."
            )


def require_parameters_used(physics: UserPhysics, density: Array, penalty: float) -> None:
    """A Constant that is in no form may still act, as through a boundary condition. So it is tried."""
    for index in physics.replay.constants_outside_forms:
        change = physics.settings.parameters[index]
        with physics.trial(2):
            at_last = physics.values(density, penalty)
            at_first = physics.values_with(index, change.first)
        if change.first != change.last and np.allclose(at_first, at_last, rtol=ROUNDING, atol=0):
            raise InputError(
                f"parameters[{index}]: this Constant is in none of the model's forms, and has no effect. "
                "Give the one that the model uses, or leave it out."
            )


def require_true_gradients(physics: UserPhysics, density: Array, penalty: float) -> None:
    """Gradients are silently wrong if an adjoint solve is too rough, or a block's adjoint is faulty."""
    with physics.trial(1):
        responses = physics.responses(density, penalty)
        if misses := _misses(physics, responses, density, penalty):
            raise InputError(f"the {misses[0]}")
    if not physics.mesh.ranks.any(responses[0].sensitivity != 0):
        raise InputError("the functional's gradient is 0 everywhere. Check the model's loads.")


def final_failures(physics: UserPhysics, density: Array, penalty: float, *, was_skipped: bool) -> list[Note]:
    """A solver that serves a uniform density may fail at the contrast of a design.

    Few cells of a crisp design can move, so noise may hide the answer. That counts only if the first test was skipped.
    """
    try:
        with physics.trial(1):
            misses = _misses(physics, physics.responses(density, penalty), density, penalty)
    except SolveError as error:
        text = f"The gradient could be tested neither at the start nor at the end: {error}"
        return [Note.failure(text)] if was_skipped else []
    return [Note.failure(f"At the final design, the {miss}") for miss in misses if miss.is_certain or was_skipped]


def _misses(physics: UserPhysics, responses: list[ResponseValue], density: Array, penalty: float) -> list[TaylorMiss]:
    misses = (_miss(physics, index, response, density, penalty) for index, response in enumerate(responses))
    return [miss for miss in misses if miss is not None]


def _miss(
    physics: UserPhysics, index: int, response: ResponseValue, density: Array, penalty: float
) -> TaylorMiss | None:
    # Uphill, so that no entries cancel; by uneven amounts, so that no errors do; and not past 0 or 1.
    uneven = physics.ids * GOLDEN_RATIO % 1
    direction = np.where(response.sensitivity < 0, -1, 1) * uneven * 4 * density * (1 - density)
    slope = physics.mesh.ranks.dot(response.sensitivity, direction)
    differences, size = list[float](), 0.0
    for step in TEST_STEPS:
        with physics.trial(2):
            ahead, behind = (physics.values(density + move * direction, penalty)[index] for move in (step, -step))
        differences.append((ahead - behind) / (2 * step))
        # Where a functional is stationary, only its curvature gives a scale.
        curvature = abs(ahead + behind - 2 * response.value) / step
        size = size or max(abs(slope), abs(differences[0]), curvature)
        if abs(differences[-1] - slope) <= MAX_MISMATCH * size + ROUNDING * abs(response.value):
            return None
    is_certain = any(abs(one - other) <= MAX_MISMATCH * abs(one) for one, other in combinations(differences, 2))
    return TaylorMiss(physics.replay.names[index], abs(differences[0] - slope) / (size or 1.0), is_certain)
