"""One study on both engines."""

import numpy as np
import pytest

from lgf_fem.optim.context import Context
from tests.support import WORLD, evaluate, model


def both(name="block", tolerance=1e-10, assembled="direct", **changes):
    voxels, other = (
        model(name, solver={"method": one, "tolerance": tolerance}, **changes, mesh__order=1)
        for one in ("voxel", assembled)
    )
    assert voxels.mesh.lattice and not other.mesh.lattice
    return voxels, other


def whole(values, ids):
    """In the order of the ids, on every rank."""
    return np.concatenate(WORLD.collect(values))[np.argsort(np.concatenate(WORLD.collect(ids)))]


def assert_alike(ours, theirs, share=1e-6):
    assert np.abs(ours - theirs).max() <= share * np.abs(theirs).max()


def assert_same_responses(voxels, other, x=None):
    """At `x`, in the order of the cells' ids, or else at a seeded design."""
    x = np.random.default_rng(0).uniform(0.05, 1, voxels.mesh.cell_count) if x is None else x
    found = []
    for built in (voxels, other):
        at = evaluate(
            built,
            built.domain.clip(x[built.ids]),
            Context(built.continuation.stages - 1, built.continuation.start().progress),
        )
        found.append(
            [(value, whole(slope, built.ids)) for value, slope in [(at.objective, at.gradient), *at.constraints]]
        )
    for (value, gradient), (true_value, true_gradient) in zip(*found, strict=True):
        assert value == pytest.approx(true_value, rel=1e-6)
        assert_alike(gradient, true_gradient)
