"""What the driver and the flow ask of an optimizer."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from lgf_fem.core.arrays import is_tensor
from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array
from lgf_fem.optim.domain import Domain
from lgf_fem.optim.records import Evaluation, Family, Iterate


class Optimizer(ABC):
    """An update rule. It holds settings only: what it remembers travels with the iterate."""

    family: ClassVar[Family] = "gradient"
    holds_constraints: ClassVar[bool] = False

    @abstractmethod
    def step(self, at: Iterate, evaluation: Evaluation, domain: Domain) -> Iterate:
        """One epoch."""

    def check(self, domain: Domain) -> None:  # noqa: B027
        """Refuse a problem that this rule cannot solve."""

    def metric(self, at: Iterate, domain: Domain) -> Array | float:
        """In the gradient family: how far each variable moves in an epoch, for a steady gradient of 1."""
        return at.moments.get("lr", getattr(self, "lr", 0.0)) / domain.mass

    def decay_stiffness(self, at: Iterate) -> Array | None:
        """With decoupled weight decay: the k for which this step is one on  objective + k x^2 / 2."""
        return None

    @property
    def time_step(self) -> float:
        """The pseudo-time of one epoch."""
        return float(np.max(getattr(self, "lr", 1.0))) or 1.0


def require_range(name: str, value: Any, low: float, high: float = np.inf, *, closed: bool = False) -> None:
    """Check that a number, or each of an array, lies below `high` and above `low` (at it, if `closed`)."""
    values = value if is_tensor(value) else np.asarray(value)
    is_number = is_tensor(value) or values.dtype.kind in "iuf"
    if not is_number or not (((values >= low) if closed else (values > low)) & (values < high)).all():
        limit = "" if np.isinf(high) else f" and below {high:g}"
        raise InputError(f"{name} must be a number {'at least' if closed else 'above'} {low:g}{limit}, not {value!r}.")


def require_rate(lr: Any) -> None:
    # A scheduler may stop one parameter group, so a rate for each variable may hold zeros.
    require_range("lr", lr, 0, closed=np.ndim(lr) > 0)
