"""When the gap level is made, and when it joins the cycle.

Geometric levels glue the sides of a gap together. That makes a solve slow; and it hides the error of a thin leaf,
since errors are measured by the cycle. So a part that has gaps from the start has each solve checked on that level.
"""

from collections.abc import Callable

from lgf_fem.backends.voxel.kernels import Buffer
from lgf_fem.backends.voxel.operator import Operator
from lgf_fem.backends.voxel.pieces import GapLevel
from lgf_fem.core.ranks import Mask

# A cell is a gap if its modulus is within this factor of the smallest,
MAX_GAP_OVER_SMALLEST = 10.0
# and below this share of the largest.
MAX_GAP_OVER_LARGEST = 1e-4
# As a check, a gap level serves for this many changes of the moduli.
MAX_AGE = 8


class Gaps:
    """`supports` makes a new nodal array of the springs that stand for the supports."""

    def __init__(self, finest: Operator, present: Mask, supports: Callable[[], Buffer]) -> None:
        self.finest, self.supports, self.ranks = finest, supports, finest.block.ranks
        self.present = present[finest.block.cells]
        self.level: GapLevel | None = None
        self.in_cycle = self.from_start = False
        # Changes of the moduli since a gap level was last made.
        self._age = 1
        self.watching: bool | None = None

    def go_on_from(self, from_start: bool, watching: bool | None) -> None:
        """As an earlier solver of the study has found. The void that this one leaves out is no gap from the start."""
        self.from_start, self.watching, self._age = from_start, watching, MAX_AGE

    def moduli_changed(self) -> None:
        self._age += 1
        self.in_cycle = False
        if self.watching is None:
            self.from_start = self.ranks.any(~self._solid())
            self.watching = self.from_start and self._renew()
        elif not self.watching:
            self.level = None

    def join_cycle(self) -> bool:
        """Until the moduli change. If the cycle is now another, which this returns, the iteration must begin anew."""
        if self.in_cycle:
            return False
        self.in_cycle = self._renew()
        return self.in_cycle

    def hidden_energy(self, residual: Buffer) -> float:
        """What the gap level sees of the error, if the cycle does not."""
        if self.watching and self._age >= MAX_AGE:
            self._renew()
        return 0.0 if self.level is None or self.in_cycle else self.level.energy(residual)

    def _solid(self) -> Mask:
        moduli = self.finest.moduli.array[self.finest.block.cells]
        smallest, largest = self.ranks.min(moduli[self.present]), self.ranks.max(moduli)
        return moduli > min(MAX_GAP_OVER_SMALLEST * smallest, MAX_GAP_OVER_LARGEST * largest)

    def _renew(self) -> bool:
        """Whether a gap level helps with the present moduli."""
        if self._age:
            self._age, self.level = 0, None
            level = GapLevel(self.finest, self._solid(), self.ranks.sum(self.present))
            if level.helps:
                level.factor(self.supports())
                self.level = level
        return self.level is not None
