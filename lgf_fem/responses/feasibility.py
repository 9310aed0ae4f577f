"""Whether the limits are within reach, as the solid design space shows before a run."""

from collections.abc import Iterable

from lgf_fem.core.errors import InputError
from lgf_fem.core.notes import Note
from lgf_fem.problems.base import FEASIBILITY_TOL
from lgf_fem.problems.topology.settings import Topology
from lgf_fem.responses import Bounded

# Less material is never stiffer. But it can round a notch, or lighten a tip, and so gain up to about these factors.
MOST_GAIN = {"max_compliance": 1.0, "max_displacement": 3.0, "max_stress": 3.0, "min_frequency": 10.0}
# If the solid design space uses less than this share of every limit, the lightest part is too thin for any mesh.
LEAST_SHARE = 1e-3
HOPE = "A lighter shape may still meet it."
_MEND = {"max_stress": "Check the units, and leave out supports and point loads with except."}


def feasibility_notes(settings: Topology, of_solid: Iterable[Bounded]) -> list[Note]:
    """A warning for each limit that the solid design space misses, or if it has far too much to spare.

    A hopeless limit is refused, on a ramp.
    """
    worst: dict[str, Bounded] = {}
    for one in of_solid:
        if one.constraint.kind in MOST_GAIN and (
            one.key not in worst or one.excess().exact > worst[one.key].excess().exact
        ):
            worst[one.key] = one
    has_weight = any(load.kind in ("acceleration", "body_force") for load in settings.loads)
    found: list[Note] = []
    for key, one in worst.items():
        kind, value, limit = one.constraint.kind, one.reading.exact, one.constraint.limit
        factor = limit / value if one.constraint.is_lower else value / limit
        if factor <= 1 + FEASIBILITY_TOL:
            continue
        text = f"{key}.{kind}: even the solid design space has {value:.4g}, and the limit is {limit:g}."
        # A lighter part has less of its own weight to bear, and a softer one yields to a prescribed displacement.
        may_shrink = kind != "min_frequency" and (has_weight or settings.is_displaced)
        if factor > MOST_GAIN[kind] and not may_shrink and settings.is_ramped:
            raise InputError(
                f"{text} {_MEND.get(kind, 'Check the units, loosen the limit, or enlarge the design space.')}"
            )
        hope = HOPE if may_shrink or factor < MOST_GAIN[kind] else "No design will meet it."
        found.append(Note.warning(f"{text} {hope}"))
    return found + _needless(settings, list(worst.values()))


def _needless(settings: Topology, of_solid: list[Bounded]) -> list[Note]:
    """A warning if no limit asks for as much material as the cells can show."""
    if not settings.is_lightest or not of_solid:
        return []
    shares = [(one.reading.exact / one.constraint.limit) ** (-2 if one.constraint.is_lower else 1) for one in of_solid]
    if not 0 < max(shares) < LEAST_SHARE:
        return []
    one = of_solid[shares.index(max(shares))]
    return [
        Note.warning(
            f"{one.key}.{one.constraint.kind}: the solid design space has {one.reading.exact:.4g}, and the limit is "
            f"{one.constraint.limit:g}. The lightest part would be thinner than a cell. Check the units."
        )
    ]
