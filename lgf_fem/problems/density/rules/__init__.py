"""Manufacturing rules. Each is one file, and one line here."""

from collections.abc import Callable

from lgf_fem.problems.density.rules import draw, extrusion, overhang, size, symmetry
from lgf_fem.problems.density.rules.base import Rule, RuleSite
from lgf_fem.problems.density.settings import Manufacturing

# By their keys, in the order in which they act. Each keeps what those before it have made, or nearly.
RULES: dict[str, Callable[[Manufacturing, RuleSite], Rule]] = {
    "cyclic": symmetry.CyclicSymmetry,
    "mirror": symmetry.MirrorSymmetry,
    "extrude": extrusion.Extrusion,
    "min_size": size.MinSize,
    "draw": draw.Draw,
    "overhang": overhang.OverhangFilter,
}


def rules_of(settings: Manufacturing, site: RuleSite) -> list[Rule]:
    return [build(settings, site) for key, build in RULES.items() if getattr(settings, key)]
