"""What a manufacturing rule is: a change to the smooth field, after which any cut through that keeps it."""

from dataclasses import dataclass
from typing import ClassVar

from lgf_fem.backends import Engine, Mirror
from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array, Mask
from lgf_fem.optim.tape import Pullback
from lgf_fem.problems.density.whole import WholeDesign

# The parameter of the soft maxima (Kreisselmeier-Steinhauser functions) rises in this range. Doubles reach e^-708.
HARDNESS_RANGE = (16.0, 512.0)
# From this progress of the continuation on, the rules have no leniency.
STRICT_PROGRESS = 0.7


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
class Softness:
    """Rules begin soft and lenient, so that a layout can form, and harden along the gradual continuation."""

    hardness: float
    # From 1, where a uniform field stays as it is, to 0.
    leniency: float

    @classmethod
    def at(cls, progress: float) -> "Softness":
        first, last = HARDNESS_RANGE
        return cls(first * (last / first) ** progress, max(1 - progress / STRICT_PROGRESS, 0.0))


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
