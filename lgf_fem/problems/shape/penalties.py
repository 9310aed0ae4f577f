"""A constraint on one number, as a shifted quadratic penalty (Powell, 1969). It costs a share of the shape's volume.

A penalty alone would let its quantity exceed the aim. From stage to stage it is shifted, until the quantity ends there.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import special

from lgf_fem.core.ranks import Array
from lgf_fem.optim.context import Adaptive, Context
from lgf_fem.optim.serialization import storable
from lgf_fem.physics.response_value import ResponseValue


@dataclass(frozen=True)
class Pricing:
    # The share of its limit that a quantity aims at, since the part's own mesh gives a slightly different one.
    aim: float = 0.992
    # Half of this is the cost of a quantity that is twice its aim.
    price: float = 20.0
    # The penalty sets in over this share of the aim.
    softness: float = 0.002
    # A shape is ready to be verified once its quantity is this near to the aim, or not held back by the penalty.
    tolerance: float = 0.004


PRICING = Pricing()

type Relation = Literal["at most", "at least", "equal"]


def beyond(excess: Array, softness: float) -> tuple[Array, Array]:
    """A penalty that sets in smoothly at 0, grows as half the square, and later only linearly; and its derivative."""
    over = softness * np.logaddexp(0, excess / softness)
    root = np.sqrt(1 + over**2)
    return over**2 / (root + 1), over / root * special.expit(excess / softness)


@storable
@dataclass(frozen=True)
class PenaltyShifts(Adaptive):
    """One for each of a constraint's values. Verification has found `correction` times what the shape's cells show."""

    shifts: list[float]
    correction: float = 1.0


@dataclass(frozen=True)
class Shares:
    """A constraint's true and smooth values as shares of their limit, inverted for a lower limit."""

    exact: Array
    smooth: Array
    state: PenaltyShifts
    # Whether they are held at the aim from both sides.
    is_equality: bool = False

    @property
    def _excess(self) -> Array:
        return self.state.correction * self.exact / PRICING.aim - 1

    @property
    def is_settled(self) -> bool:
        return bool(np.all(np.abs(np.subtract(self.following().shifts, self.state.shifts)) < PRICING.tolerance))

    def following(self) -> PenaltyShifts:
        unshifted = -np.inf if self.is_equality else self.state.correction * (self.exact - self.smooth) / PRICING.aim
        return replace(self.state, shifts=np.maximum(self.state.shifts + self._excess, unshifted).tolist())

    def corrected(self, verified: float) -> PenaltyShifts:
        """From the largest share that verification has found."""
        return replace(self.following(), correction=max(verified / float(self.exact.max()), self.state.correction))


def penalty(
    responses: list[ResponseValue], limit: float, key: str, context: Context, relation: Relation
) -> tuple[ResponseValue, Shares]:
    # At the first shift, the constraint costs as much as the same share of volume.
    first = PenaltyShifts([1 / PRICING.price / len(responses)] * len(responses), owner=key)
    state, power = context.find(PenaltyShifts, key) or first, -1 if relation == "at least" else 1
    exact, smooth = (np.array([(one.exact, one.value) for one in responses]).T / limit) ** power
    per_share = state.correction / PRICING.aim
    costs, slopes = beyond(excess := per_share * smooth - 1 + state.shifts, PRICING.softness)
    if relation == "equal":
        short, by_short = beyond(-excess, PRICING.softness)
        costs, slopes = costs + short, slopes - by_short
    by_values = PRICING.price * slopes * per_share * power * smooth ** (1 - power) / limit
    sensitivity = np.sum([slope * one.sensitivity for slope, one in zip(by_values, responses, strict=True)], axis=0)
    shares = Shares(exact, smooth, state, is_equality=relation == "equal")
    return ResponseValue(PRICING.price * float(costs.sum()), sensitivity), shares
