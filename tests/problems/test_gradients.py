"""Taylor tests away from the start, and the same value and gradient on any number of ranks."""

import gc
from itertools import islice

import numpy as np
import pytest

from lgf_fem.optim.context import Context
from lgf_fem.study.commands.check import taylor_test
from lgf_fem.study.run.optimization import build_driver
from tests.support import ALONE, WORLD, model, optimize, study

TIP = {"x": 3.0, "y": [0.25, 0.75]}
CASES = {
    "compliance": ("block", {}),
    "tetrahedra, Helmholtz": ("block", {"mesh__simplices": True, "problem__filter": "helmholtz"}),
    "projection, passive cells": (
        "strip",
        {
            "problem__projection": 8.0,
            "problem__solid": {"x": [2.8, 3.0]},
            "problem__void": {"x": [1, 1.5], "y": [0.3, 0.7]},
        },
    ),
    "cases, pressure, weight": (
        "strip",
        {
            "problem__loads": [
                {"case": "a", "where": {"y": 1.0}, "pressure": 1.0},
                {"case": "b", "where": TIP, "traction": [1.0, 0.5]},
                {"body_force": [0.0, -0.5]},
            ],
            "problem__case_weights": {"b": 3.0},
            "problem__symmetry": [{"x": 3.0}],
        },
    ),
    "constraints": (
        "strip",
        {
            "problem__constraints": [
                {"where": {"x": 1.5, "y": 1.0}, "direction": [0.0, -1.0], "max_displacement": 90.0},
                {"where": {"x": [0.0, 1.0]}, "max_volume_fraction": 0.4},
            ]
        },
    ),
    "second order, Helmholtz, weight": (
        "block",
        {
            "mesh__cells": [5, 3, 2],
            "mesh__simplices": True,
            "mesh__order": 2,
            "problem__filter": "helmholtz",
            "problem__material": {"density": 2.0},
            "problem__loads": [{"acceleration": [0.0, 0.0, -1.0]}, {"where": {"x": 2.0}, "moment": [0.3, 0.0, 0.1]}],
        },
    ),
    "prescribed displacement": (
        "block",
        {
            "problem__supports": [
                {"where": {"x": 0.0}},
                {"where": {"x": 2.0, "z": 1.0}, "displacement": [0.0, 9.0, 0.0]},
            ]
        },
    ),
    "second-order heat": ("warm", {"mesh__order": 2}),
    "heat sink": (
        "heat-sink",
        {"mesh__cells": [16, 16], "problem__filter_radius": 0.1, "problem__projection": 4.0},
    ),
    "mechanism": (
        "inverter",
        {"mesh__cells": [20, 50], "problem__filter_radius": 8.0, "problem__projection": 4.0},
    ),
    "table": ("paper-table", {"mesh__cells": [10, 10, 4]}),
    "bar": ("paper-heat", {"problem__time__steps": 10}),
    "transient heat": ("warm", {"problem__conductivity__tikhonov": 0.01}),
    "varying film, variation": (
        "warm",
        {"problem__boundaries__2__convection": "1 + 9 * t", "problem__conductivity__total_variation": 0.01},
    ),
    "steady heat in 3D": (
        "warm",
        {
            "mesh": {"box": [2.0, 1.0, 1.0], "cells": [6, 3, 3]},
            "problem": {
                "kind": "heat",
                "conductivity": {"start": 1.0, "true": "1 + z", "total_variation": 0.01},
                "boundaries": [{"where": {"x": 0.0}, "temperature": 3.0}, {"where": {"z": 1.0}, "flux": 2.0}],
                "sensors": {"a": [1.0, 0.5, 0.5], "b": [1.7, 0.1, 0.9]},
            },
        },
    ),
    "all of a wall at once": (
        "warm",
        {
            "problem__time__order": 2,
            "problem__initial": "steady",
            "problem__capacity": {
                "start": 1.0,
                "true": 2.0,
                "regions": {"left": {"x": [0, 1]}, "right": {"x": [1, 2]}},
            },
            "problem__boundaries__1__flux": {"start": 0.0, "knots": 5, "true": "4 * t"},
            "problem__boundaries__2__convection": {"start": 2.0, "knots": [0.0, 0.1, 0.5], "true": 3.0},
            "problem__sources__0__value": {"start": 1.0, "true": 4.0},
            "problem__sides": {"convection": {"start": 0.0, "true": 0.1}, "ambient": 0.5, "thickness": 0.1},
            "problem__sensors__plate": {"at": [1.0, 0.5], "flux": [1.0, 0.5]},
        },
    ),
    "conductivity by temperature": (
        "warm",
        {
            "problem__time__order": 2,
            "problem__initial": "steady",
            "problem__conductivity": {"temperatures": [-5.0, 9.0], "start": 1.0, "true": [0.5, 3.0]},
            "problem__capacity": {"start": 1.0, "true": "1 + y"},
            "problem__sensors__plate": {"at": [0.0, 0.4], "flux": [1.0, 0.0]},
        },
    ),
    "wave": ("echo", {}),
    "one shot, a gain": (
        "echo",
        {"problem__sources": [{"at": [1.0, 0.8], "ricker": 2.0}], "problem__estimate": "gain"},
    ),
    "second order, a wavelet": (
        "echo",
        {
            "mesh": {"box": [2.0, 1.0], "cells": [8, 4], "order": 2},
            "problem__mass": "lumped",
            "problem__estimate": "wavelet",
        },
    ),
    "spectral": (
        "echo",
        {"mesh__simplices": False, "problem__degree": 3, "problem__time__steps": 90},
    ),
    "lumped wave": ("echo", {"problem__mass": "lumped", "problem__slowness__where": {"x": [0.0, 0.9]}}),
    "wave known everywhere": ("paper-wave", {"mesh__cells": [5, 5], "problem__time__steps": 40}),
    "radiation": ("glow", {}),
    "plate": ("paper-plate", {"mesh__cells": [12, 12], "problem__modes": 4}),
    "ritz": ("paper-ritz", {"mesh__cells": [4, 4, 4]}),
    "ritz in batches": ("paper-ritz-minibatch", {"mesh__cells": [4, 4, 4], "problem__batch": 20}),
}
TWO_CASES = [
    {"case": "a", "where": {"x": 2.0, "z": 0.0}, "force": [0.0, 0.1, -1.0]},
    {"case": "b", "acceleration": [0.0, 0.7, 0.0]},
]
HEAVY = {"problem__material": {"density": 1.0}, "problem__masses": [{"where": {"x": 2.0}, "mass": 0.3}]}
WARM = {"young": 300.0, "expansion": 1e-3, "conductivity": 2.0, "density": 1.0}
THERMAL = {
    "reference": 20.0,
    "boundaries": [
        {"where": {"x": 0.0}, "temperature": 25.0},
        {"where": {"y": 1.0}, "convection": 0.7, "ambient": 15.0},
        {"where": {"x": 2.0}, "flux": 3.0},
    ],
    "sources": [{"value": 4.0, "where": {"x": [0.5, 1.4]}}],
}
PUSH = {"where": {"x": 2.0}, "force": [-1.0, 0.0, 0.1]}
ON_BOTH_ENGINES = {
    "buckling, two families, heat": {
        "problem__objective": "buckling",
        "problem__material": WARM,
        "problem__symmetry": [{"y": 0.0}],
        "problem__loads": [
            PUSH,
            {"case": "cold", "acceleration": [-0.5, 0, 0]},
            {"case": "hot", "temperature_rise": 9.0},
        ],
    },
    "solved heat, stress, buckling, temperature": {
        "problem__material": WARM,
        "problem__thermal": THERMAL,
        "problem__loads": [PUSH, {"where": {"z": [0.0, 0.4]}, "temperature_rise": -5.0}],
        "problem__constraints": [
            {"max_stress": 11.0},
            {"min_buckling_factor": 1.0},
            {"max_temperature": 40.0},
            {"max_temperature": 30.0, "where": {"z": 1.0}},
            {"where": {"x": 2.0}, "direction": [0.0, 0.0, 1.0], "max_displacement": 1.0},
        ],
    },
    "free flight, stress, buckling, frequency": HEAVY
    | {
        "problem__material": WARM,
        "problem__inertia_relief": True,
        "problem__supports": [],
        "problem__loads": [
            PUSH,
            {"where": {"x": 0.0, "y": [0.0, 0.6]}, "force": [0.5, 0.2, 0.0]},
            {"acceleration": [0, 0, -1.0]},
        ],
        "problem__constraints": [
            {"max_stress": 11.0},
            {"min_buckling_factor": 1.0},
            {"min_frequency": 0.02},
            {"where": {"z": 1.0}, "direction": [0.0, 0.0, 1.0], "max_displacement": 1.0},
        ],
    },
    "strain energy, weight, a case of heat alone": {
        "problem__objective": "strain_energy",
        "problem__material": WARM,
        "problem__thermal": THERMAL | {"case": "hot"},
        "problem__loads": [
            PUSH | {"case": "a"},
            {"case": "a", "acceleration": [0.0, 0.3, 0.0]},
            {"case": "a", "temperature_rise": 4.0},
            {"case": "hot", "temperature_rise": 1.0},
        ],
    },
    "convection, temperature": {
        "problem__objective": "heat",
        "problem__supports": [
            {"where": {"z": 1.0}, "convection": 2.0, "ambient": 20.0},
            {"where": {"x": 0.0}, "temperature": 22.0},
        ],
        "problem__loads": [{"where": {"x": 2.0, "z": [0.0, 0.5]}, "heat": 3.0}],
        "problem__constraints": [{"max_temperature": 60.0}],
    },
    "milling, half a model": {
        "problem__symmetry": [{"y": 0.0}],
        "problem__manufacturing": {"milling": {"directions": ["+z", "+y", "-y"], "tool_radius": 0.3}},
    },
    "draft, two dies": {"problem__manufacturing": {"draw": "z", "draft": 12.0}},
    "mass, stress, frequency": HEAVY
    | {
        "problem__objective": "mass",
        "problem__loads": TWO_CASES,
        "problem__constraints": [{"max_stress": 11.0, "except": {"x": 0.0}}, {"min_frequency": 0.02}],
    },
    "frequency, min_size": HEAVY
    | {"problem__objective": "frequency", "problem__manufacturing": {"min_size": 0.5, "draw": "y"}},
    "worst case, one die, mirror": HEAVY
    | {
        "problem__objective": "worst_case",
        "problem__loads": TWO_CASES,
        "problem__manufacturing": {"draw": "-z", "mirror": [{"y": 0.5}]},
    },
    "two dies, cyclic": {
        "problem__manufacturing": {"draw": "x", "cyclic": {"axis": "x", "center": [0.0, 0.5, 0.5], "count": 2}}
    },
    "overhang, extrude": {
        "problem__manufacturing": {"overhang": {"direction": "+z", "angle": 40}, "extrude": "y"},
        "problem__solid": {"x": [1.0, 1.5], "z": [0.75, 1.0]},
    },
}
SHEET = {"problem__material": WARM | {"thickness": 0.2}, "problem__projection": True}
CASES |= {
    "sheet: heat, stress, buckling out of plane": (
        "strip",
        SHEET
        | {
            "problem__thermal": THERMAL | {"boundaries": THERMAL["boundaries"][:2]},
            "problem__loads": [{"where": TIP, "force": [-0.1, -0.01]}],
            "problem__constraints": [{"max_stress": 5.0}, {"min_buckling_factor": 1.0}],
        },
    ),
    "triangles: free flight, buckling, milling, draft": (
        "strip",
        SHEET
        | {
            "mesh": {"box": [3.0, 1.0], "cells": [15, 5], "simplices": True},
            "problem__objective": "buckling",
            "problem__inertia_relief": True,
            "problem__supports": [],
            "problem__loads": [{"where": TIP, "force": [-0.1, 0.0]}, {"where": {"x": 0.0}, "force": [0.08, 0.0]}],
            "problem__manufacturing": {"draw": "+y", "draft": 5.0, "milling": {"directions": "+y", "tool_radius": 0.3}},
        },
    ),
}
CASES |= {
    f"{name}, {method}": ("block", changes | {"solver__method": method, "problem__projection": True})
    for name, changes in ON_BOTH_ENGINES.items()
    for method in ("voxel", "direct")
}


@pytest.mark.parametrize("progress", [0.0, 0.3])
def test_the_strain_energy_that_a_lightest_layout_begins_by_has_its_gradient(progress):
    built = model("block", **ON_BOTH_ENGINES["mass, stress, frequency"], solver__tolerance=1e-11)
    x, direction = built.probe(np.random.default_rng(0))
    context, steps = Context(progress=progress), 1e-3 / 2 ** np.arange(3)
    value, gradient = built.evaluate(x, context).constraints[0]
    moved = np.array([built.evaluate(x + h * direction, context).constraints[0][0] for h in steps])
    errors = np.abs(moved - value - steps * WORLD.dot(gradient, direction))
    assert np.log2(errors[:-1] / errors[1:]).min() > 1.9


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize("case", CASES)
def test_taylor_rate_is_two_on_any_partition(case):
    name, changes = CASES[case]
    shared = model(name, solver__tolerance=1e-11, **changes)
    objective, *constraints = taylor_test(shared)
    assert min(objective.rates) >= 1.9
    assert all(test.passed for test in constraints)
    assert "stress" not in case or min(constraints[0].rates) >= 1.9
    if WORLD.size > 1:
        alone = model(name, ALONE, solver__tolerance=1e-11, **changes)
        points = [(built, built.probe(np.random.default_rng(0))[0]) for built in (alone, shared)]
        one, two = (built.evaluate(x, built.test_context(x)) for built, x in points)
        assert two.objective == pytest.approx(one.objective, rel=1e-8)
        order = np.argsort(alone.ids)
        expected = one.gradient[order[np.searchsorted(alone.ids[order], shared.ids)]]
        # The error of a mode is the root of the solver's tolerance.
        share = 1e-5 if "buckling" in case else 1e-7
        assert two.gradient == pytest.approx(expected, abs=share * np.abs(one.gradient).max())


def test_a_wrong_gradient_fails_the_taylor_test():
    built = model("strip")
    built.filter.transpose = lambda seed: seed
    assert not taylor_test(built)[0].passed


@pytest.mark.three_ranks
@pytest.mark.parametrize("optimizer", ["oc", "mma", "descent"])
def test_ten_plain_steps_do_not_depend_on_the_ranks(optimizer):
    changes = {
        "optimizer": {"kind": optimizer, "max_solves": 11},
        "flow__mode": "off",
        "solver__tolerance": 1e-9,
    }
    alone, shared = (optimize("block", ranks, solver__method="multigrid", **changes)[1] for ranks in (ALONE, WORLD))
    objectives = [[row.objective for row in driver.state.history] for driver in (alone, shared)]
    assert objectives[1] == pytest.approx(objectives[0], rel=1e-6)
    assert objectives[0][-1] < 0.7 * objectives[0][0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "changes"),
    [("strip", {"problem__projection": 4.0}), ("strip", {"optimizer__kind": "oc"}), ("warm", {}), ("echo", {})],
)
def test_solves_leave_no_arrays_to_the_cycle_collector(name, changes):
    """It runs by the count of objects and not their size, so such arrays pile up on a large mesh."""
    built = model(name, **changes)
    steps = build_driver(study(name, **changes), built)[1].run(built)
    next(steps)
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        assert len(list(islice(steps, 15))) == 15
        gc.collect()
        assert not [thing.shape for thing in gc.get_referents(*gc.garbage) if isinstance(thing, np.ndarray)]
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
