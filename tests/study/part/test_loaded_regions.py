"""A verified part takes its loads over the regions that the study gave, or fails."""

import numpy as np
import pytest

from lgf_fem.core.ranks import RootOnly
from lgf_fem.geometry import simplices
from lgf_fem.geometry.body_fitted.boundary_tags import label
from lgf_fem.geometry.cutting import Cutter
from lgf_fem.geometry.design_space.of_mesh import design_space_of_mesh
from lgf_fem.geometry.serial_mesh import box
from lgf_fem.problems.topology.settings import Topology
from lgf_fem.solid import regions
from lgf_fem.solid.analysis import distribute
from lgf_fem.solid.analysis_model import AnalysisModel
from lgf_fem.solid.body_fitted import SolidMesh
from tests.backends.assembled.test_ranges import assert_acts
from tests.support import WORLD

pytestmark = pytest.mark.parallel
DESIGN_SPACE = design_space_of_mesh(box([6.0, 4.0, 3.0], [6, 2, 2], True))
DOWN = [0.0, 0.0, -1.0]


def on_part(*loads, length=6.0):
    """The totals and the warnings of loads on the design space's first `length`."""
    problem = {"kind": "topology", "volume_fraction": 0.5, "supports": [{"where": {"x": 0.0}}], "loads": list(loads)}
    settings = Topology.model_validate(problem | {"material": {"density": 1.0}})
    uses = regions.uses_of(settings)
    tags = regions.boundary_tags(uses, DESIGN_SPACE, 1.0)
    cutter = Cutter(
        *simplices.compact(
            DESIGN_SPACE.points, DESIGN_SPACE.cells[DESIGN_SPACE.points[DESIGN_SPACE.cells, 0].max(axis=1) <= length]
        )
    )
    for tag in tags:
        tag.imprint(cutter)
    solid = SolidMesh(label(DESIGN_SPACE, cutter.points, cutter.rows, tags), DESIGN_SPACE, uses, tags, [], 1.0)
    physics = distribute(RootOnly(WORLD, lambda: AnalysisModel.of(solid, settings) if WORLD.rank == 0 else None))
    totals = physics.loads.totals(physics.loads.on_solid(physics.cases[0]).reshape(-1, 3))
    return totals, [note for note in physics.mesh.notes if note.is_warning]


@pytest.mark.parametrize(
    ("load", "size", "through"),
    [
        ({"where": {"center": [3.2, 1.9, 3.0], "radius": 1.3, "z": 3.0}, "pressure": 1.0}, np.pi * 1.69, [3.2, 1.9, 3]),
        ({"where": {"x": [2.3, 4.1], "y": [0.5, 1.0]}, "body_force": DOWN}, 2.7, [3.2, 0.75, 1.5]),
        ({"where": {"around": {"x": 6.0}, "depth": 0.3}, "body_force": DOWN}, 3.6, [5.85, 2, 1.5]),
        ({"where": {"body": 1, "x": [1.2, 1.6]}, "force": DOWN}, 1, [1.4, 2, 1.5]),
        ({"where": {"x": [2.3, 2.5], "y": [0.5, 1.0], "z": [1.0, 1.2]}, "force": DOWN}, 1, [2.4, 0.75, 1.1]),
        ({"where": {"x": 2.3, "y": [0.0, 1.0]}, "force": DOWN}, 1, [2.3, 0.5, 1.5]),
        ({"where": {"x": 2.3, "y": 0.7, "z": 1.1}, "force": DOWN}, 1, [2.3, 0.7, 1.1]),
    ],
)
def test_discs_volumes_sections_and_inner_points(load, size, through):
    totals, warnings = on_part(load)
    assert_acts(totals, np.multiply(size, DOWN), through, 3e-4)
    assert warnings == []


@pytest.mark.parametrize(
    ("load", "share"),
    [
        ({"where": {"z": 3.0, "x": [1.0, 5.2]}, "pressure": 1.0}, "95%"),
        ({"where": {"z": 3.0, "x": [4.0, 6.0]}, "force": DOWN}, "50%"),
        ({"where": {"x": [4.2, 5.2], "y": [1.0, 2.0], "z": [1.0, 2.0]}, "force": DOWN}, "80%"),
    ],
)
def test_a_part_that_covers_only_some_of_a_load_fails(load, share):
    (failure,) = on_part(load, length=5.0)[1]
    assert failure.is_failure and f" {share} of this region" in failure.text


def test_a_body_force_is_that_on_the_material():
    totals, warnings = on_part({"where": {"x": [4.5, 6.0]}, "body_force": DOWN}, length=5.0)
    assert_acts(totals, np.multiply(6, DOWN), [4.75, 2, 1.5])
    assert warnings == []


def test_a_load_on_material_that_the_part_lacks_is_left_out():
    totals, (warning,) = on_part({"where": {"x": [5.5, 6.0]}, "body_force": DOWN}, {"acceleration": DOWN}, length=5.0)
    assert_acts(totals, np.multiply(60, DOWN), [2.5, 2, 1.5])
    assert "this load is left out" in warning.text and not warning.is_failure
