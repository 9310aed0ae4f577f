"""When the level of `Pieces` is made, and when it joins the cycle.

Geometric levels glue the sides of a gap together. That makes a solve slow; and it hides the error of a thin leaf,
since errors are measured by the cycle. So a part that has gaps from the start has each solve checked on the pieces.
"""

from collections.abc import Callable

from lgf_fem.backends.voxel.kernels import Buffer
from lgf_fem.backends.voxel.operator import Operator
from lgf_fem.backends.voxel.pieces import Pieces
from lgf_fem.core.ranks import Mask

# A cell is a gap if its modulus is within this factor of the least, and below this share of the largest.
LIKE_THE_LEAST, VOID = 10.0, 1e-4
# Pieces serve as a check for so many changes of the moduli.
LIFETIME = 8


class Gaps:
    """`supports` makes a new nodal array of the springs that stand for them."""

    def __init__(self, finest: Operator, present: Mask, supports: Callable[[], Buffer]) -> None:
        self.finest, self.supports, self.ranks = finest, supports, finest.block.ranks
        self.present = present[finest.block.cells]
        self.pieces: Pieces | None = None
        self.in_cycle = self.from_start = False
        # Changes of the moduli since pieces were last looked for.
        self._age = 1
        self._watching: bool | None = None

    def moduli_changed(self) -> None:
        self._age, self.in_cycle = self._age + 1, False
        if self._watching is None:
            self.from_start = self.ranks.any(~self._solid())
            self._watching = self.from_start and self._renew()
        elif not self._watching:
            self.pieces = None

    def join_cycle(self) -> bool:
        """Until the moduli change. If the cycle is now another, which this returns, the iteration must begin anew."""
        if self.in_cycle:
            return False
        self.in_cycle = self._renew()
        return self.in_cycle

    def hidden_energy(self, residual: Buffer) -> float:
        """What the pieces see of the error, if the cycle does not."""
        if self._watching and self._age >= LIFETIME:
            self._renew()
        return 0.0 if self.pieces is None or self.in_cycle else self.pieces.energy(residual)

    def _solid(self) -> Mask:
        moduli = self.finest.moduli.array[self.finest.block.cells]
        least, largest = self.ranks.min(moduli[self.present]), self.ranks.max(moduli)
        return moduli > min(LIKE_THE_LEAST * least, VOID * largest)

    def _renew(self) -> bool:
        """Whether pieces help with the present moduli."""
        if self._age:
            self._age, self.pieces = 0, None
            pieces = Pieces(self.finest, self._solid(), self.ranks.sum(self.present))
            if pieces.helps:
                pieces.factor(self.supports())
                self.pieces = pieces
        return self.pieces is not None
