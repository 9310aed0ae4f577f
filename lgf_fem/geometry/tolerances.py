"""How far a node may miss a coordinate of the study and still be meant.

That is a share of the mesh's size, wherever the mesh lies. Only a file with few digits gets more, since its
rounding does grow with the distance from the origin. Neither comes near the next layer of nodes.
"""

from dataclasses import dataclass

import numpy as np

from lgf_fem.core.ranks import Array, Indices

# The relative error of a number in single precision, with a margin.
SINGLE_ERROR = 2e-7
# No slack is more than this share of the distance between layers of nodes.
MAX_LAYER_SHARE = 0.25
# The same for a file with short numbers, which may be rounded but may as well be exact.
SHORT_LAYER_SHARE = 2e-3
# Text with more significant digits than this was not written from single precision.
SINGLE_DIGITS = 9
# Beyond this many sizes from the origin, rounding would show in the spacing of the layers.
REMOTE_DISTANCE = 1e3


@dataclass(frozen=True)
class Precision:
    # The longest side of the mesh's bounding box, and its largest coordinate.
    size: float
    reach: float
    # The share of the distance between layers by which the file's digits may have moved a node.
    rounding: float
    # For text of six or seven digits, what the last one counts.
    last_digit: float

    @classmethod
    def of(cls, points: Array) -> "Precision":
        size, reach = float(np.ptp(points, axis=0).max()), float(np.abs(points).max())
        spacing = size / len(points) ** (1 / points.shape[1])
        sample = points[:: len(points) // 10_000 + 1]
        rounding = _rounding(sample, spacing)
        if rounding == SHORT_LAYER_SHARE and reach > REMOTE_DISTANCE * size and all(map(_evenly_spaced, points.T)):
            rounding = 0.0
        return cls(size, reach, rounding, _last_digit(sample))

    def slack(self, layers: Array, *, typed: bool = False) -> Array:
        """For points whose layers of nodes are this far apart.

        `typed` is for a single coordinate, which has to name a layer with the seven digits that people copy.
        """
        rounding = max(self.rounding, SHORT_LAYER_SHARE) if typed else self.rounding
        for_size = np.minimum(SINGLE_ERROR * self.size, MAX_LAYER_SHARE * layers)
        for_digits = np.minimum(SINGLE_ERROR * self.reach, rounding * layers)
        # Short numbers may as well be exact, and then a range must end where it says.
        for_text = np.minimum(self.last_digit, (rounding if typed else min(rounding, SHORT_LAYER_SHARE)) * layers)
        return np.maximum(for_size, np.maximum(for_digits, for_text)).clip(min=4 * np.spacing(self.reach))

    def across(self, position: float) -> float:
        """For a flat mesh whose plane lies at this coordinate."""
        return max(SINGLE_ERROR * self.size, min(SINGLE_ERROR * position, SHORT_LAYER_SHARE * self.size))


def _rounding(points: Array, spacing: float) -> float:
    with np.errstate(over="ignore", invalid="ignore"):
        singles = points.astype(np.float32)
        is_single = (np.abs(points - singles) <= 1e-10 * np.abs(points)).all(axis=1)
        # Whole numbers and quarters are exact in single precision. Rounded numbers use its last bit.
        uses_last_bit = (singles.view(np.uint32) % 2 == 1) & (8 * np.spacing(np.abs(singles)) < spacing)
    if is_single.mean() > 0.9 and uses_last_bit.any():
        return MAX_LAYER_SHARE
    magnitudes = np.floor(np.log10(np.maximum(np.abs(points), 1e-200)))
    in_last_digits = points / 10.0 ** (magnitudes + 1 - SINGLE_DIGITS)
    is_short = (np.abs(in_last_digits - np.rint(in_last_digits)) < 1e-5).all(axis=1)
    return SHORT_LAYER_SHARE if (is_single | is_short).mean() > 0.9 else 0.0


def _last_digit(points: Array) -> float:
    """What the last digit of the largest coordinate counts, in text of six or seven digits. Otherwise 0."""
    magnitudes = np.floor(np.log10(np.maximum(np.abs(points), 1e-200)))
    for digits in (5, 6, 7):
        units = 10.0 ** (magnitudes + 1 - digits)
        written = np.rint(points / units) * units
        # VTK reads such text into single precision.
        with np.errstate(over="ignore"):
            fits = np.isclose(points, written, rtol=1e-12, atol=0) | (points == written.astype(np.float32))
        if fits.all():
            # Numbers that are shorter still were not rounded.
            return float(units.max()) if digits > 5 else 0.0
    return 0.0


def _evenly_spaced(coordinates: Array) -> bool:
    gaps = np.diff(np.unique(coordinates))
    return np.allclose(gaps, gaps[:1], rtol=1e-5, atol=0)


def extents(points: Array, cells: Indices) -> Array:
    """For each cell and axis, the side of the cell's bounding box: the distance between its layers of nodes."""
    return np.stack([np.ptp(along[cells], axis=1) for along in points.T], axis=1)
