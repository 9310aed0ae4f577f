"""What a manufacturing rule is: a change to the smooth field, after which any cut through that keeps it."""

from dataclasses import dataclass
from typing import ClassVar

from lgf_fem.backends import Engine, Mirror
from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array, Mask
from lgf_fem.optim.tape import Pullback
from lgf_fem.problems.density.whole import Whole

# The factor in the exponent of soft maxima, at the start of the ramp and at its end. Doubles reach e^-708.
HARDNESS = (16.0, 512.0)
# The progress from which on a rule gives nothing away.
STRICT_FROM = 0.7


@dataclass
class Site:
    """What the rules know of a study. Masks are of the owned cells; a rule may add to `solid` and `void`."""

    engine: Engine
    whole: Whole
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
            mend = (
                "Mesh the whole part."
                if len(direction) == 1 or "overhang" in key
                else f"Write '{direction[-1]}' for two dies."
            )
            raise InputError(
                f"{key}: problem.symmetry mirrors the part across {direction[-1]}, and so this direction too. {mend}"
            )
        if not positions:
            return None
        return ("+" if 2 * positions[0] < mesh.low[axis] + mesh.high[axis] else "-") + direction


@dataclass(frozen=True)
class Softness:
    """Rules begin soft and lenient, so that a layout can form, and harden along the ramp."""

    hardness: float
    # From 1, where a uniform field stays as it is, to 0.
    leniency: float

    @classmethod
    def at(cls, progress: float) -> "Softness":
        first, last = HARDNESS
        return cls(first * (last / first) ** progress, max(1 - progress / STRICT_FROM, 0.0))


class Rule:
    # In `[problem.manufacturing]`; and what the cells are that break it.
    name: ClassVar[str]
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
