"""What it means that a fit ends on a bound."""

import numpy as np

from lgf_fem.core.notes import Note, Notes
from lgf_fem.core.ranks import Array
from lgf_fem.problems.inverse.unknowns.joint import Unknowns

# Bounds are to blame for a misfit if they hold this share of a field, or of a history.
MAX_FIELD_SHARE = 0.05
MAX_HISTORY_SHARE = 0.01


def on_bounds(unknown: Unknowns, x: Array, *, harmless: set[str], fits_well: bool) -> list[Note]:
    """`harmless` names the constants whose best value is within its error bar of where they are."""
    notes = Notes()
    few = unknown.of_few(x)
    for block, entries in unknown.slices.items():
        for side, bound in (("lower", block.lower), ("upper", block.upper)):
            if not np.isfinite(bound):
                continue
            value = float(block.transform(np.array(bound))[0])
            variables = x[entries] if block.is_field else few[unknown.among_few[block]]
            is_active = np.abs(variables - bound) <= 1e-5 * block.step
            ending = f"ended at its {side} bound, {value:g}."
            if not (block.is_field or block.is_history):
                names = np.array(block.labels)[is_active]
                notes += [_of_constant(f"{name} {ending}", name in harmless) for name in names]
            elif share := block.ranks.sum(block.mass * is_active) if block.is_field else float(is_active.mean()):
                text = f"{share:.1%} of {block.name} {ending}"
                # A flux that is zero for a while is no surprise.
                is_much = share >= (MAX_FIELD_SHARE if block.is_field else MAX_HISTORY_SHARE) and (
                    value != 0 or share == 1
                )
                blame = "The readings ask for more: widen the bounds, or check the model and its units."
                notes.add(Note.failure(f"{text} {blame}") if is_much and not fits_well else Note(text))
    return notes


def _of_constant(text: str, is_harmless: bool) -> Note:
    if is_harmless:
        return Note(f"{text} The best fit lies within its error bar of that.")
    return Note.failure(f"{text} The best fit lies beyond it, or the model or its units are wrong.")
