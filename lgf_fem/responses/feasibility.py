"""Whether the constraints can be met, as the solid design space shows before a run."""

from collections.abc import Iterable

from lgf_fem.core.errors import InputError
from lgf_fem.core.notes import Note
from lgf_fem.responses.base import GUARD_KEY
from lgf_fem.responses.on_density import ConstraintValue
from lgf_fem.responses.settings import FEASIBILITY_TOL, Requirements

# If the solid design space uses less than this share of every limit, the lightest part is too thin for any mesh.
MIN_UTILISATION = 1e-3
HOPE = "A lighter shape may still meet it."


def feasibility_notes(settings: Requirements, of_solid: Iterable[ConstraintValue], *, may_refuse: bool) -> list[Note]:
    """A warning for each limit that the solid design space exceeds, or a refusal if no design can gain enough."""
    worst: dict[str, ConstraintValue] = {}
    for one in of_solid:
        is_worse = one.key not in worst or one.violation().exact > worst[one.key].violation().exact
        if one.constraint.kind.max_gain is not None and is_worse:
            worst[one.key] = one
    # A lighter part has less of its own weight to bear, and a softer one yields to a prescribed displacement.
    loads_may_shrink = any(load.kind.acts_on_material for load in settings.loads)
    loads_may_shrink |= settings.is_displaced or settings.is_heated
    notes = []
    for key, one in worst.items():
        kind, value, limit = one.constraint.kind, one.response.exact, one.constraint.limit
        factor = limit / value if one.constraint.is_lower else value / limit
        if factor <= 1 + FEASIBILITY_TOL:
            continue
        text = f"{key}.{kind.key}: even {_figures(settings, one)}."
        if key == GUARD_KEY:
            text = f"{key}: even the solid design space buckles, at {value:.3g} times its load."
        is_hopeless = factor > (kind.max_gain or 1.0) and not (kind.needs_loads and loads_may_shrink)
        if is_hopeless and may_refuse:
            raise InputError(f"{text} {kind.advice}")
        notes.append(Note.warning(f"{text} {'No design will meet it.' if is_hopeless else HOPE}"))
    worst.pop(GUARD_KEY, None)
    return notes + (_too_loose(settings, list(worst.values())) if settings.is_lightest and worst else [])


def _figures(settings: Requirements, one: ConstraintValue) -> str:
    stated = one.constraint.as_stated(one.response.exact), one.constraint.bound
    value, limit = (settings.spell(number, one.constraint.kind.key) for number in stated)
    return f"the solid design space has {value}, and the limit is {limit}"


def _too_loose(settings: Requirements, of_solid: list[ConstraintValue]) -> list[Note]:
    """A warning if no limit asks for as much material as the cells can show."""
    shares = [(one.response.exact / one.constraint.limit) ** (-1 / one.constraint.kind.power) for one in of_solid]
    if not 0 < max(shares) < MIN_UTILISATION:
        return []
    one = of_solid[shares.index(max(shares))]
    advice = "The lightest part would be thinner than a cell. Check the units."
    return [Note.warning(f"{one.key}.{one.constraint.kind.key}: {_figures(settings, one)}. {advice}")]
