"""Which points meet the coordinates of a selector."""

from dataclasses import dataclass

import numpy as np

from lgf_fem.core.ranks import Array, Mask
from lgf_fem.geometry.frame import Frame
from lgf_fem.geometry.settings import Selector
from lgf_fem.geometry.tolerances import Precision


@dataclass(frozen=True)
class Sites:
    """Points to select among, such as a mesh's nodes or the centres of its cells, in the mesh's coordinates."""

    points: Array
    # For each point and axis, about how far the next layer of nodes is, and never more.
    layers: Array
    precision: Precision
    frame: Frame

    def between(self, axis: int, low: float, high: float) -> Mask:
        """Along one of the mesh's own axes."""
        along, slack = self.points[:, axis], self.precision.slack(self.layers[:, axis], typed=low == high)
        return (along >= low - slack) & (along <= high + slack)

    def in_ball(self, centre: Array, radius: float) -> Mask:
        offsets = self.points - centre
        distances = np.linalg.norm(offsets, axis=1)
        outward = offsets / np.maximum(distances, radius)[:, None]
        return distances <= radius + np.linalg.norm(outward * self.precision.slack(self.layers), axis=1)

    def inside(self, selector: Selector, key: str) -> Mask:
        """Groups, faces and bodies are left to the caller. `key` starts the messages."""
        mask = np.ones(len(self.points), dtype=bool)
        for axis, low, high in self.frame.ranges(selector.spans, key):
            mask &= self.between(axis, low, high)
        if selector.center is not None and selector.radius is not None:
            mask &= self.in_ball(self.frame.point(selector.center, f"{key}.center"), selector.radius)
        return mask
