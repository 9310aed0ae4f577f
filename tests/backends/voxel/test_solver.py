"""The voxel solver's precision, its refusals, and its compiler."""

import platform

import numpy as np
import pytest

from lgf_fem.backends.voxel import kernels, stiffness
from lgf_fem.core.errors import InputError, SolveError
from lgf_fem.runtime import compiler
from tests.support import ROOT, WORLD, evaluate, lgf, model


def compliance(**changes):
    built = model("block", mesh__cells=[19, 7, 6], solver__tolerance=1e-9, **changes)
    return evaluate(built, built.start).objective, built


@pytest.fixture
def own_cache(monkeypatch, shared_path):
    def forget():
        compiler.library.cache_clear()
        kernels.kernels.cache_clear()

    monkeypatch.setattr(compiler, "_cache_folder", lambda: shared_path)
    forget()
    yield forget
    forget()


def test_auto_picks_voxels_for_boxes_of_bricks_alone():
    assert model("block").mesh.lattice
    others = {"mesh__simplices": True, "solver__method": "multigrid", "solver__petsc": {"ksp_max_it": 500}}
    assert not any(model("block", **{key: value}).mesh.lattice for key, value in others.items())


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("name", "changes", "words"),
    [
        ("strip", {"solver__method": "voxel"}, "'voxel' needs a 3D box"),
        ("warm", {"solver__method": "voxel"}, "'voxel' is for topology"),
        ("block", {"solver": {"method": "voxel", "petsc": {"ksp_max_it": 5}}}, "no PETSc options"),
        ("block", {"mesh__cells": [10**4, 10**4, 10**4]}, "mesh.cells: .*GB of memory"),
        ("block", {"mesh__cells": [10**200, 10**200, 1]}, "mesh.cells: .*GB of memory"),
    ],
)
def test_refusals(name, changes, words):
    with pytest.raises(InputError, match=words):
        model(name, **changes)


@pytest.mark.parallel
def test_the_default_tolerance_holds_for_the_true_error():
    loose, tight = (model("grey-cantilever", **changes) for changes in ({}, {"solver__tolerance": 1e-10}))
    x = np.random.default_rng(0).random(loose.mesh.cell_count)[loose.ids] ** 4
    assert 0 < 1 - evaluate(loose, x).objective / evaluate(tight, x).objective < 1e-3**2
    assert loose.equilibrium.stiffness.iterations <= 16


@pytest.mark.three_ranks
@pytest.mark.parametrize("simplices", [False, True])
def test_the_default_tolerance_holds_for_a_leaf_beyond_a_slit(simplices):
    """On both engines the coarse levels glue the leaf to the beam, and do not see its error."""
    loads = [{"where": {"x": 96.0, "z": z}, "force": [0.0, 0.0, force]} for z, force in ((0.0, 1.0), (8.0, 1e-4))]
    mesh = {"box": [96.0, 6.0, 8.0], "cells": [96, 6, 8], "simplices": simplices, "order": 1}
    changes = {"mesh": mesh, "problem__void": {"x": [4.0, 96.0], "z": [6.0, 7.0]}, "problem__loads": loads}
    found = [model("block", solver__method=one, problem__filter_radius=0.0, **changes) for one in ("auto", "direct")]
    for leaf in (1.0, 0.8):
        designs = [one.domain.clip(np.where(one.mesh.centres[:, 2] > 7, leaf, 1.0)) for one in found]
        ours, true = (evaluate(one, x).objective for one, x in zip(found, designs, strict=True))
        assert ours == pytest.approx(true, rel=3e-6)


@pytest.mark.parallel
def test_a_small_load_beyond_a_hinge_is_not_missed():
    changes = {"mesh": {"box": [30.0, 10.0, 10.0], "cells": [30, 10, 10]}, "problem__filter_radius": 0.0}
    changes["problem__void"] = [{"x": [20.0, 21.0], "z": [0.0, 5.0]}, {"x": [21.0, 30.0], "z": [5.0, 10.0]}]
    places = {-1.0: {"x": 15.0, "z": 10.0}, -1e-4: {"x": 30.0, "z": [0.0, 5.0]}}
    changes["problem__loads"] = [{"where": where, "force": [0.0, 0.0, force]} for force, where in places.items()]
    found = [model("block", solver__method=one, **changes) for one in ("voxel", "direct")]
    for slope in (0.0, 0.01, 0.02):
        ours, true = (evaluate(one, one.domain.clip(1 - slope * one.mesh.centres[:, 0])).objective for one in found)
        assert ours == pytest.approx(true, rel=1e-4)


@pytest.mark.parallel
def test_a_design_that_falls_apart_still_has_its_figure():
    built = model("block", mesh__cells=[23, 7, 6])
    evaluate(built, built.domain.clip(np.where(np.abs(built.mesh.centres[:, 0] - 1) < 0.4, 0.1, 0.9)))
    metrics = built.metrics()
    assert metrics["thresholded_compliance"] > 100 * metrics["compliance"]
    assert len(built.mesh.notes) == 1 and "falls apart" in built.mesh.notes[0].text


@pytest.mark.parallel
def test_a_nan_spoils_no_later_solve():
    expected, built = compliance()
    solver, load = built.equilibrium.stiffness, built.physics.cases[0].load
    with pytest.raises(SolveError, match="not finite"):
        solver.solve(np.nan * load)
    for guess in (np.nan * load, None):
        assert WORLD.dot(load, solver.solve(load, guess)) == pytest.approx(expected)
    assert not built.mesh.notes


def test_no_compiler_at_all_gets_a_message(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("CC", "false")
    done = lgf("run", ROOT / "tests" / "studies" / "block.toml", "-o", tmp_path / "a")
    assert done.returncode == 1 and "needs a working C compiler" in done.stderr


def test_a_needle_goes_on_in_double_precision():
    """Timoshenko's beam, less the stiffening of two cubic cells across."""
    mesh = {"box": [4000.0, 1.0, 1.0], "cells": [8000, 2, 2], "order": 1}
    changes = {"mesh": mesh, "problem__material": {"poisson": 0.0}}
    built = model("block", problem__loads=[{"where": {"x": 4000.0}, "force": [0.0, 0.0, 1.0]}], **changes)
    assert evaluate(built, np.ones(len(built.ids))).objective == pytest.approx(4 * 4000**3 / (1 + 1 / 8), rel=5e-3)
    assert "double" in built.mesh.notes[-1].text


@pytest.mark.parallel
def test_a_solve_that_is_cut_short_is_an_error(monkeypatch):
    monkeypatch.setattr(stiffness, "MAX_ITERATIONS", 2)
    with pytest.raises(SolveError, match="did not converge"):
        compliance()


@pytest.mark.parallel
@pytest.mark.parametrize("command", ["false", "no-such-compiler", "true", "'"])
def test_without_a_compiler_the_assembled_path_takes_over(own_cache, monkeypatch, command):
    expected = compliance(solver__method="direct")[0]
    if WORLD.rank == WORLD.size - 1:
        monkeypatch.setenv("CC", command)
    found, built = compliance(solver__method="voxel")
    assert found == pytest.approx(expected) and built.mesh.lattice is None
    assert built.mesh.notes[0].is_warning and "cannot be compiled" in built.mesh.notes[0].text


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="names x86 instructions")
@pytest.mark.parametrize("flags", ["-mavx2 -mfma", "-march=x86-64"])
def test_narrower_vectors_give_the_same(own_cache, monkeypatch, flags):
    monkeypatch.setenv("LGF_CFLAGS", flags)
    found, built = compliance()
    assert built.mesh.lattice and not built.mesh.notes
    assert found == pytest.approx(compliance(solver__method="direct")[0], rel=1e-10)


def test_a_damaged_library_is_compiled_anew(own_cache, shared_path):
    kernels.kernels(np.dtype(np.float64), 1)
    (library,) = shared_path.glob("*.so")
    data = library.read_bytes()
    library.unlink()
    library.write_bytes(data[:5000])
    own_cache()
    kernels.kernels(np.dtype(np.float64), 1)
    assert library.stat().st_size == len(data)


def test_a_cache_that_others_can_write_to_is_not_used(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    (tmp_path / "lgf_fem").mkdir()
    (tmp_path / "lgf_fem").chmod(0o777)
    definitions = ("-DREAL=double", "-DREAL_BYTES=8", "-DINTEGER=int64_t", "-DBLOCK_SIZE=1")
    assert compiler.library.__wrapped__(definitions, ROOT / "lgf_fem" / "backends" / "voxel" / "kernels.c").product
    assert not list((tmp_path / "lgf_fem").iterdir())
