"""The voxel engine gives the assembled path's numbers, for all that a topology study can say."""

import numpy as np
import pytest

from lgf_fem.core.errors import InputError
from lgf_fem.study.commands.check import taylor_test
from tests.backends.voxel.pairs import assert_alike, assert_same_responses, both, whole
from tests.support import evaluate, model

TIP = {"x": 2.0, "z": 0.0}
STUDIES = {
    "odd counts": {"mesh__cells": [19, 7, 11]},
    "stretched cells": {"mesh__cells": [5, 21, 3]},
    "one cell thick": {"mesh__cells": [18, 1, 7]},
    "helmholtz and projection": {"problem__filter": "helmholtz", "problem__projection": 8.0},
    "mirrors at both ends": {
        "problem__symmetry": [{"y": 1.0}, {"z": 0.0}],
        "problem__filter_radius": 0.75,
        "problem__loads": [{"where": {"x": 2.0}, "traction": [1.0, 0.2, 0.3]}],
    },
    "a filter wider than the part": {"problem__filter_radius": 3.0, "problem__symmetry": [{"y": 0.0}]},
    "loads of every kind": {
        "problem__loads": [
            {"body_force": [0.0, 0.3, -1.0], "where": {"x": [0.5, 1.7]}},
            {"case": "ball", "where": {"center": [2.0, 1.0, 1.0], "radius": 0.6}, "pressure": 2.0},
            {"case": "inside", "where": {"x": [0.6, 1.4], "y": [0.1, 0.9], "z": [0.2, 0.8]}, "force": [1.0, 0, 0]},
            {"case": "plane", "where": {"x": [0.6, 1.4], "y": 0.4, "z": [0.2, 0.8]}, "force": [0, 1.0, 0]},
            {"case": "mixed", "where": [TIP, {"x": 2.0, "y": 1.0, "z": 1.0}], "force": [0, 1.0, 1.0]},
            {"case": "skin", "where": {"x": [1.5, 2.0]}, "force": [0, 0, 1.0]},
        ],
        "problem__case_weights": {"ball": 3.0},
    },
    "constraints and passive cells": {
        "problem__solid": {"x": [1.7, 2.0], "z": [0.0, 0.3]},
        "problem__void": {"center": [1.0, 0.5, 0.5], "radius": 0.3},
        "problem__constraints": [
            {"max_compliance": 10.0},
            {"where": {"x": [0.0, 1.0]}, "max_volume_fraction": 0.2},
            {"where": {"x": 2.0}, "direction": [0.0, 1.0, -1.0], "max_displacement": 5.0},
        ],
    },
    "a mechanism on springs and pins": {
        "problem__objective": "mechanism",
        "problem__supports": [
            {"where": {"x": 0.0, "y": 0.2}},
            {"where": {"x": 0.0, "y": 0.8, "z": 0.25}, "components": "x"},
        ],
        "problem__springs": [{"where": {"x": 2.0, "z": 1.0}, "stiffness": [0.1, 0.0, 0.02]}],
        "problem__output": {"where": {"x": 2.0, "z": 1.0}, "direction": [-1.0, 0.0, 0.0]},
    },
    "heat": {
        "problem__objective": "heat",
        "problem__supports": [{"where": {"x": 0.0, "y": [0.4, 0.6]}}],
        "problem__loads": [{"source": 1.0}, {"where": {"z": 1.0}, "flux": 0.5}, {"where": TIP, "heat": -0.2}],
    },
    "the paper's form": {"problem__volume_penalty": 100.0},
    "a chip in metres": {
        "mesh__box": [2e-6, 1e-6, 1e-6],
        "problem__filter_radius": 4e-7,
        "problem__material": {"young": 1.7e11, "poisson": 0.45},
        "problem__loads": [{"where": {"x": 2e-6}, "force": [0.0, 0.0, 1e-9]}],
    },
}


@pytest.mark.three_ranks
@pytest.mark.parametrize("name", STUDIES)
def test_responses_fields_and_selections(name):
    voxels, other = both(**STUDIES[name])
    assert_same_responses(voxels, other)
    assert voxels.selected == other.selected and voxels.mesh.notes == other.mesh.notes
    ours, theirs = voxels.fields(), other.fields()
    assert (list(ours.cells), list(ours.nodes)) == (list(theirs.cells), list(theirs.nodes))
    for field in ours.cells:
        assert_alike(whole(ours.cells[field], voxels.ids), whole(theirs.cells[field], other.ids))
    for field in ours.nodes:
        ids = (built.mesh.node_ids[: built.mesh.owned] for built in (voxels, other))
        assert_alike(*map(whole, (ours.nodes[field], theirs.nodes[field]), ids))


@pytest.mark.parallel
@pytest.mark.parametrize("name", STUDIES)
def test_taylor_rates(name):
    tests = taylor_test(model("block", solver={"method": "voxel", "tolerance": 1e-10}, **STUDIES[name]))
    assert tests[0].rates[-1] >= 1.9 and all(test.passed for test in tests)


@pytest.mark.parallel
def test_a_slender_beam():
    changes = {"mesh": {"box": [50.0, 1.0, 1.0], "cells": [400, 8, 8]}, "problem__loads__0__where": {"x": 50.0}}
    voxels, other = both(tolerance=1e-8, assembled="multigrid", problem__filter_radius=0.2, **changes)
    assert_same_responses(voxels, other)
    assert voxels.equilibrium.stiffness.iterations < 60 and not voxels.mesh.notes


@pytest.mark.parallel
def test_a_crisp_design_of_thin_walls_with_a_slit():
    z, y, x = np.indices((13, 14, 28))
    tube = np.isin(y, (1, 12)) & (z > 0) & (z < 12) | np.isin(z, (1, 11)) & (y > 0) & (y < 13)
    design = (tube & ~((z == 11) & (y == 6) & (x < 24))) | (x == 27) | (x == 13) & (z < 6)
    loads = [{"where": {"x": 2.0, "y": 0.0}, "force": [0.0, 0.3, -1.0]}]
    voxels, other = both(tolerance=1e-9, mesh__cells=[28, 14, 13], problem__filter_radius=0.0, problem__loads=loads)
    assert_same_responses(voxels, other, 1.0 * design.ravel())
    assert voxels.equilibrium.stiffness.iterations < 200


@pytest.mark.three_ranks
def test_the_teeth_of_a_comb_bend_apart_in_few_iterations():
    """The geometric levels glue them together, and alone need about 1,500."""
    slits = [{"x": [3.0, 41.0], "z": [z, z + 1]} for z in (3.0, 7.0, 11.0, 15.0)]
    changes = {"mesh": {"box": [41.0, 9.0, 19.0], "cells": [41, 9, 19]}, "problem__loads__0__where__x": 41.0}
    voxels, other = both(tolerance=1e-8, problem__filter_radius=2.0, problem__void=slits, **changes)
    assert_same_responses(voxels, other)
    assert voxels.equilibrium.stiffness.iterations < 150


@pytest.mark.slow
@pytest.mark.three_ranks
@pytest.mark.parametrize("seed", range(13))
def test_any_counts_and_shape(seed):
    """Not by Hypothesis, whose draws depend on the modules that are loaded, and so can differ between ranks."""
    random = np.random.default_rng(seed)
    counts = random.integers(1, 21, 3).tolist() if seed else [11, 1, 1]
    counts[seed % 3] += 2
    box = (counts * random.uniform(0.4, 2.5, 3)).tolist()
    changes = {"mesh": {"box": box, "cells": counts}, "problem__loads__0__where": {"x": box[0], "z": box[2]}}
    assert_same_responses(*both(problem__filter_radius=random.uniform(0.5, 3), **changes))


@pytest.mark.parallel
@pytest.mark.parametrize(
    "changes",
    [
        {"problem__supports__0__where": {"x": 0.1}},
        {"problem__supports__0__where": "bolts"},
        {"problem__supports__0__components": "xy"},
        {"problem__symmetry": [{"y": 0.4}]},
        {"problem__solid": {"x": 0.0}},
        {"problem__loads": [{"where": TIP, "pressure": 1.0}]},
        {"problem__loads__0__where": {"x": 0.0}},
        {"problem__void": {"x": [1.0, 1.3]}},
    ],
)
def test_mistakes_get_the_same_message(changes):
    messages = []
    for method in ("voxel", "direct"):
        with pytest.raises(InputError) as refusal:
            built = model("block", solver__method=method, **changes)
            evaluate(built, built.start)
        messages.append(str(refusal.value))
    assert messages[0] == messages[1]
