"""Where a study holds, loads and keeps a shape, on a mesh of the design space that follows those regions."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from lgf_fem.core.ranks import Array, Mask
from lgf_fem.geometry import simplices
from lgf_fem.geometry.body_fitted.remeshing import imprinted
from lgf_fem.geometry.cutting import Cutter, SignedDistance
from lgf_fem.geometry.design_space import DesignSpace, conditions
from lgf_fem.geometry.nearest import Nearest
from lgf_fem.geometry.settings import Selector
from lgf_fem.responses.settings import Requirements
from lgf_fem.solid import regions
from lgf_fem.solid.analysis_model import AnalysisModel
from lgf_fem.solid.body_fitted import SolidMesh
from lgf_fem.solid.singularities import POINT_LOAD, SHEARING_LOAD, SingularPlace

# The skin that is kept under a load, in cells.
SKIN = 1.0


@dataclass(frozen=True)
class Places:
    """Each region is a function of points that is positive in it, and about the distance to its rim."""

    # The whole design space as a part. Near each region its edges are no longer than a cell.
    model: AnalysisModel
    kept: list[SignedDistance]
    void: list[SignedDistance]
    # The places where stress is unbounded whatever the shape, each with the region around it.
    singular: list[tuple[SingularPlace, SignedDistance]]
    # The corners of the design space's facets on which something acts.
    used: Array

    @classmethod
    def of(cls, settings: Requirements, space: DesignSpace, spacing: float, cell: float) -> "Places":
        """`spacing` is the size of the shape's cells, and `cell` that of the study's own."""
        assert space.cells is not None
        uses = regions.uses_of(settings)
        tags = regions.boundary_tags(uses, space, spacing)
        cutter = Cutter(*simplices.compact(space.points, space.cells))
        kept: list[SignedDistance] = []
        for use, tag in zip(uses, tags, strict=True):
            if use.acts_on_material:
                continue
            if tag.piece is not None and (tag.region.is_thin or use.need != "nodes"):
                cutter.refine(Nearest(tag.piece.corners).distances, spacing, simplices.boundary)
                region = conditions.near(tag.piece.corners, SKIN * spacing, exact_to=4 * spacing).level
            else:
                cutter.refine(partial(_outside, region := tag.region.margins), spacing)
            # A shape may let go of a support, but not of anything else.
            if use.role != "supports":
                kept.append(region)
        for axis, position in (plane.among(space.frame.axes) for plane in settings.symmetry):
            cutter.refine(partial(_above, axis, position), spacing, simplices.boundary)
        part = imprinted(space, cutter, tags)
        used = part.points[part.facets.rows[part.meanings[part.facets.tags, 1:].any(axis=1)]]
        model = AnalysisModel.of(SolidMesh(part, space, uses, tags, [], cell), settings)
        kept += regions_of(settings.solid, "problem.solid", model)
        # A shape can flare the foot of a member, and round an inner corner. It cannot help what is kept, or a load.
        singular = []
        for place in model.singularities.places:
            region = conditions.near(place.corners, model.singularities.distance).level
            is_load = place.cause in (SHEARING_LOAD, POINT_LOAD)
            singular.append((place, region if is_load else partial(_within, region, kept)))
        return cls(model, kept, regions_of(settings.void, "problem.void", model), singular, used)

    def is_used(self, points: Array) -> Mask:
        """For points of the design space's surface."""
        slack = self.model.design_space.slack
        return Nearest(self.used).distances(points) <= slack if len(self.used) else np.zeros(len(points), dtype=bool)


def regions_of(where: list[Selector] | None, key: str, model: AnalysisModel) -> list[SignedDistance]:
    return [one.margins for one in regions.with_layers(where or [], key, model.study_space, model.cell)]


def _outside(region: SignedDistance, points: Array) -> Array:
    return np.minimum(region(points), 0.0)


def _within(region: SignedDistance, others: list[SignedDistance], points: Array) -> Array:
    margins = region(points)
    near = margins > 0
    margins[near] = np.minimum(margins[near], np.max([one(points[near]) for one in others], axis=0, initial=-np.inf))
    return margins


def _above(axis: int, position: float, points: Array) -> Array:
    return points[:, axis] - position
