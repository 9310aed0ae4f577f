"""Before a design begins: whether the tape is the user's model, and its gradients are right."""

import numpy as np

from lgf_fem.core.errors import Doubt, InputError, SolveError
from lgf_fem.core.ranks import Array
from lgf_fem.problems.functional.physics import UserPhysics

# The gradient is tested by central differences of this step, and doubted if it misses them by this share.
TEST_STEP, MISSED = 0.004, 0.02


def compare_with_record(physics: UserPhysics) -> None:
    """The tape repeats each solve with the last values of whatever it does not track."""
    recorded = physics.replay.recorded()
    if not np.all(np.isfinite(recorded)):
        return
    try:
        with physics.aside(1):
            replayed = physics.values_as_taped()
    except SolveError:
        return
    negligible = 1e-9 * max(map(abs, recorded))
    for name, was, now in zip(physics.replay.names, recorded, replayed, strict=True):
        if abs(now - was) > MISSED * max(abs(was), abs(now)) > negligible:
            physics.part.note(
                Doubt(
                    f"The script computed {name} as {was:.6g}, and its tape gives {now:.6g}. Was a plain "
                    "Constant or array changed between solves, or since? All solves now see its last value. "
                    "Change a dolfinx_adjoint.Constant by dolfinx_adjoint.assign instead."
                )
            )


def compare_with_differences(physics: UserPhysics, density: Array, penalty: float) -> None:
    """Gradients are wrong without a word if an adjoint solve is too rough."""
    part, ranks = physics.part, physics.part.ranks
    try:
        with physics.aside(3):
            readings = physics.readings(density, penalty)
            step = TEST_STEP * np.sign(readings[0].gradient)
            ahead, behind = (physics.values(density + sign * step, penalty) for sign in (1, -1))
    except SolveError as error:
        part.note(f"The gradient was not tested, since at a density of {ranks.max(density):g} {error}")
        return
    if not ranks.any(step):
        raise InputError("the functional's gradient is 0 everywhere. Check the model's loads.")
    for name, reading, high, low in zip(physics.replay.names, readings, ahead, behind, strict=True):
        slope, seen = ranks.dot(reading.gradient, step), (high - low) / 2
        size = max(TEST_STEP * ranks.sum(np.abs(reading.gradient)), abs(seen))
        if abs(slope - seen) > MISSED * size:
            part.note(
                Doubt(
                    f"The gradient of {name} misses its finite difference by {abs(slope - seen) / size:.0%}. "
                    "The model must be smooth and well posed, with tight petsc_options and adjoint_petsc_options."
                )
            )
