"""What it means that a fit ends on a bound."""

import numpy as np

from lgf_fem.core.notes import Note, Notes
from lgf_fem.core.ranks import Array
from lgf_fem.problems.inverse.unknowns.joint import Unknowns

# Bounds are to blame for a misfit if they hold this share of a field, or of a history.
OF_A_FIELD = 0.05
OF_A_HISTORY = 0.01


def on_bounds(unknown: Unknowns, x: Array, *, harmless: set[str], fits_well: bool) -> list[Note]:
    """`harmless` names the constants whose best value is within its error bar of where they are."""
    notes = Notes()
    few = unknown.of_few(x)
    for block, place in unknown.places.items():
        for side, bound in (("lower", block.lower), ("upper", block.upper)):
            if not np.isfinite(bound):
                continue
            value = float(block.transform(np.array(bound))[0])
            variables = x[place] if block.is_field else few[unknown.among_few[block]]
            held, ending = np.abs(variables - bound) <= 1e-5 * block.step, f"ended at its {side} bound, {value:g}."
            if not (block.is_field or block.is_history):
                notes += [_of_constant(f"{name} {ending}", name in harmless) for name in np.array(block.labels)[held]]
            elif share := block.ranks.sum(block.mass * held) if block.is_field else float(held.mean()):
                text = f"{share:.1%} of {block.name} {ending}"
                # A flux that is nought for a while is no surprise.
                is_much = share >= (OF_A_FIELD if block.is_field else OF_A_HISTORY) and (value != 0 or share == 1)
                blame = "The readings ask for more: widen the bounds, or check the model and its units."
                notes.add(Note.failure(f"{text} {blame}") if is_much and not fits_well else Note(text))
    return notes


def _of_constant(text: str, is_harmless: bool) -> Note:
    if is_harmless:
        return Note(f"{text} The best fit lies within its error bar of that.")
    return Note.failure(f"{text} The best fit lies beyond it, or the model or its units are wrong.")
