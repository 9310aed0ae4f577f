"""An unknown that is uniform in space: one number, or a curve that is linear between knots of time or temperature."""

import numpy as np

from lgf_fem.core.ranks import Array, Ranks
from lgf_fem.optim.stages import Pullback
from lgf_fem.problems.inverse.unknowns.base import MAX_FACTOR, Transform, UnknownBlock


class Curve(UnknownBlock):
    """Every rank has all of its values, and all of a derivative with respect to them."""

    def __init__(
        self,
        name: str,
        ranks: Ranks,
        transform: Transform,
        start: float,
        bounds: list[float] | None,
        axis: str = "",
        knots: Array | None = None,
    ) -> None:
        self.name, self.ranks, self.transform = name, ranks, transform
        self.axis, self.knots, self.is_positive = axis, knots, transform.kind == "log"
        self.first = np.full(1 if knots is None else len(knots), start)
        self.ids = np.arange(len(self.first) * (ranks.rank == 0))
        self.start, self.step = transform.variable(self.first)[self.ids], np.log(1.1)
        self.labels = [name] if knots is None else [] if self.is_history else [f"{name}_at_{k:.10g}" for k in knots]
        if self.is_history:
            self.mass = 1 / len(self.first)
        widest = {"log": (start / MAX_FACTOR, start * MAX_FACTOR), "sinh": (0.0, transform.scale * MAX_FACTOR)}
        ends = bounds or widest.get(transform.kind, (-np.inf, np.inf))
        self.lower, self.upper = transform.variable(np.array(ends)).tolist()
        # For a history: the weight of its penalty if the study gives one, and the truth on a fine grid of times.
        self.smoothing: float | None = None
        self.truth: tuple[Array, Array] | None = None

    def __call__(self, x: Array) -> tuple[Array, Pullback]:
        value, slope = self.transform(self.ranks.collect(x)[0])
        return value, lambda seed: (slope * seed)[self.ids]

    def roughness(self) -> Array:
        """R for which  x . R x  is the integral of the squared slope of the variables, over a time of 1."""
        assert self.knots is not None
        slopes = np.diff(np.eye(len(self.knots)), axis=0) / np.sqrt(np.diff(self.knots) / np.ptp(self.knots))[:, None]
        return slopes.T @ slopes

    def metrics(self, values: Array) -> dict[str, float]:
        found = {} if self.is_history else dict(zip(self.labels, values.tolist(), strict=True))
        true, fitted = self.true, values
        if self.truth is not None and self.knots is not None:
            true, fitted = self.truth[1], np.interp(self.truth[0], self.knots, values)
        if true is not None and true.any():
            found["relative_error"] = float(np.linalg.norm(fitted - true) / np.linalg.norm(true))
        return found
