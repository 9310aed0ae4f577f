"""What a manufacturing rule is: its key in a study, how the layout and the shape keep it, and how it is measured.

In the layout it is a change to the smooth field, after which any cut through that keeps it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import scipy
from pydantic import model_validator

from lgf_fem.backends import Engine, Mirror
from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array, Mask
from lgf_fem.core.settings import Section
from lgf_fem.geometry.frame import Frame
from lgf_fem.geometry.images import Images
from lgf_fem.optim.stages import Map, Pullback
from lgf_fem.problems.density.whole import WholeDesign

if TYPE_CHECKING:
    from lgf_fem.geometry.design_space import DesignSpace
    from lgf_fem.geometry.splines import SplineGrid
    from lgf_fem.solid.rule_checks import SurfaceSamples

# The parameter of the soft maxima (Kreisselmeier-Steinhauser functions) rises in this range. Doubles reach e^-708.
HARDNESS_RANGE = (16.0, 512.0)
# From this progress of the continuation on, the rules have no leniency.
STRICT_PROGRESS = 0.7
# Coefficients that are farther outside the design space than this, in cells, have next to no weight in it.
COEFFICIENT_REACH = 1.9
# A bound on a level set sets in over this depth, in cells.
BOUND_SOFTNESS = 0.03


@dataclass
class RuleSite:
    """What the rules know of a study. Masks are of the owned cells; a rule may add to `solid` and `void`."""

    engine: Engine
    whole: WholeDesign
    # The planes at which a symmetric model ends.
    mirrors: list[Mirror]
    solid: Mask
    void: Mask
    # The cells that touch a load, a mass or a spring; and those that touch each support.
    loaded: Mask
    held: list[Mask]

    @property
    def free(self) -> Mask:
        return ~(self.solid | self.void)

    def away_from_plane(self, direction: str, key: str) -> str | None:
        """If a symmetric model ends across an axis such as "y": the way into it. "+y" and "-y" are then refused."""
        axis, mesh = self.whole.axis(direction[-1], key), self.engine.mesh
        positions = [position for across, position in self.mirrors if across == axis]
        if positions and (len(direction) == 2 or len(positions) > 1):
            two_dies_help = len(direction) == 2 and "overhang" not in key
            advice = f"Write '{direction[-1]}' for two dies." if two_dies_help else "Mesh the whole part."
            text = f"problem.symmetry mirrors the part across {direction[-1]}, and so this direction too"
            raise InputError(f"{key}: {text}. {advice}")
        if not positions:
            return None
        return ("+" if 2 * positions[0] < mesh.low[axis] + mesh.high[axis] else "-") + direction


@dataclass(frozen=True)
class LevelSetSite:
    """What the rules know of a shape. Arrays are the coefficients of cubic splines, of depths in cells of the grid."""

    grid: "SplineGrid"
    design_space: "DesignSpace"
    mirrors: list[Mirror]
    # Of the design space, and of what must be material.
    depths: Array
    kept: Array
    # Whether a support, a load or the like acts at some points of the design space's surface.
    is_used: Callable[[Array], Mask]
    # The key of a rule for each verified part that has broken it. That rule may then spare more.
    breaches: Sequence[str] = ()


@dataclass(frozen=True)
class Softness:
    """Rules begin soft and lenient, so that a layout can form, and harden along the gradual continuation."""

    hardness: float
    # From 1, where a uniform field stays as it is, to 0.
    leniency: float

    @classmethod
    def at(cls, progress: float) -> "Softness":
        first, last = HARDNESS_RANGE
        return cls(first * (last / first) ** progress, max(1 - progress / STRICT_PROGRESS, 0.0))


# Of the soft maxima on a level set, by depth in cells.
LEVEL_SET_SOFTNESS = Softness(hardness=20.0, leniency=0.0)


class Rule:
    # Its key in `[problem.manufacturing]`.
    name: ClassVar[str]
    # How the sentence "3% of the solid cells" ends, for those that break it.
    breach: ClassVar[str]

    @property
    def key(self) -> str:
        return f"problem.manufacturing.{self.name}"

    def broken(self, solid: Mask) -> Mask:
        """The cells of a thresholded design that break it. This uses nothing of how the rule is imposed."""
        raise NotImplementedError


class Shaping(Rule):
    """A rule that adds or takes away material, by maxima and minima. These commute with any threshold."""

    # Cells of `solid` whose value this rule only reports: it is 1 where they keep the rule.
    demands: Mask | None = None
    takes_away: ClassVar[bool] = False

    def shape(self, smooth: Array, softness: Softness) -> tuple[Array, Pullback]:
        raise NotImplementedError


def at_least(bound: Array, values: Array) -> tuple[Array, Pullback]:
    """For a level set."""
    above = (values - bound) / BOUND_SOFTNESS
    return bound + BOUND_SOFTNESS * np.logaddexp(0, above), lambda seed: seed * scipy.special.expit(above)


def at_most(bound: Array, values: Array) -> tuple[Array, Pullback]:
    negated, pullback = at_least(-bound, -values)
    return -negated, pullback


def on_chosen(stage: Callable[[Array, Softness], tuple[Array, Pullback]], chosen: Mask) -> Map:
    """For a level set: a rule on some of its flat coefficients, which leaves the others as they are."""

    def with_chosen(values: Array, function: Pullback) -> Array:
        changed = values.ravel().copy()
        changed[chosen] = function(changed[chosen])
        return changed.reshape(values.shape)

    def step(coefficients: Array) -> tuple[Array, Pullback]:
        values, pullback = stage(coefficients.ravel()[chosen], LEVEL_SET_SOFTNESS)
        return with_chosen(coefficients, lambda _: values), lambda seed: with_chosen(seed, pullback)

    return step


@dataclass(frozen=True, kw_only=True)
class RuleKind:
    """Each of its functions gets the study's whole `manufacturing` table."""

    # In a study: the key, the type of its value and its default, and a sentence for the manual and for editors.
    key: str
    type: Any
    default: Any = None
    description: str
    # Raises a ValueError if it does not go with the other rules.
    check: Callable[["Manufacturing"], None] = lambda rules: None
    # Those that it singles out, which a symmetry must keep: such as "+z", or "z" for both ways.
    directions: Callable[["Manufacturing"], Sequence[str]] = lambda rules: ()
    # How the layout keeps it; and whether that adds or takes away material, where symmetries only average it.
    on_cells: Callable[["Manufacturing", RuleSite], Rule] | None = None
    reshapes: bool = False
    # How the shape keeps it: by steps on the level set's coefficients, or as images that are made equal.
    on_level_set: Callable[["Manufacturing", LevelSetSite], list[Map]] = lambda rules, site: []
    images: Callable[["Manufacturing", Frame], Images] | None = None
    # The least inner radius that it asks for, which the shape holds by a penalty.
    inner_radius: Callable[["Manufacturing"], float] = lambda rules: 0.0
    # The key of a rule that it includes, and that so needs no steps of its own.
    includes: str | None = None
    # Which points of the part's designed surface break it, and the share of them at which the part fails.
    on_surface: Callable[["Manufacturing", "SurfaceSamples"], Mask]
    max_broken_area: float = 0.01
    # Those points, if it holds on more than the designed surface.
    samples: Callable[["Manufacturing", "SurfaceSamples"], "SurfaceSamples"] = lambda rules, samples: samples
    # Whether the shape holds it by a penalty, which a further stage can raise; and whether only the shape holds it.
    is_penalized: bool = False
    needs_shape: bool = False


class Manufacturing(Section):
    """A study's table has the key of each kind."""

    kinds: ClassVar[dict[str, RuleKind]]

    if TYPE_CHECKING:

        def __getattr__(self, kind: str) -> Any: ...

    @property
    def stated(self) -> list[RuleKind]:
        return [kind for key, kind in self.kinds.items() if getattr(self, key)]

    @property
    def imposed(self) -> list[RuleKind]:
        included = {kind.includes for kind in self.stated}
        return [kind for kind in self.stated if kind.key not in included]

    @property
    def reshapes(self) -> bool:
        return any(kind.reshapes for kind in self.stated)

    @property
    def inner_radius(self) -> float:
        return max((kind.inner_radius(self) for kind in self.stated), default=0.0)

    def symmetries(self, frame: Frame) -> dict[str, Images]:
        """By their keys, for a mesh that has the axes which they name."""
        return {kind.key: kind.images(self, frame) for kind in self.stated if kind.images}

    @model_validator(mode="after")
    def _compatible(self) -> Self:
        for kind in self.stated:
            kind.check(self)
        return self
