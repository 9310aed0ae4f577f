"""Second-order elements against beam theory and Lame's ring, from files in each order of nodes."""

import shutil

import gmsh
import numpy as np
import pytest
import pyvista

from benchmarks.shapes import drawing
from benchmarks.verify import write_study
from lgf_fem.core.errors import InputError
from lgf_fem.geometry import serial_mesh as grids
from lgf_fem.geometry.quadratic import elevate
from lgf_fem.io.meshes import read_mesh_file
from lgf_fem.results.destination import Destination
from lgf_fem.study.run.callback import Callback
from lgf_fem.study.run.optimization import run_study
from tests.support import ALONE, WORLD, model, study

BEAM = {"material": {"young": 7e4, "poisson": 0.0}, "supports": [{"where": "ROOT"}]}
BEAM["loads"] = [{"where": "TIP", "force": [0.0, 0.0, -1.0]}]


def compliance(one):
    return one.equilibrium.solve(np.ones(len(one.ids)), 1.0, None).compliances[0].value


def ring(path, *, bricks, complete):
    """A quarter of a thick tube, in so few cells that straight edges are far off."""
    with drawing(path) as occ:
        plan = occ.cut([(2, occ.addDisk(0, 0, 0, 2, 2))], [(2, occ.addDisk(0, 0, 0, 1, 1))])[0]
        plan = occ.intersect(plan, [(2, occ.addRectangle(0, 0, 0, 3, 3))])[0]
        occ.extrude(plan, 0, 0, 0.4, *([[1], [], True] if bricks else []))
        occ.synchronize()
        for option, value in (
            ("MeshSizeMax", 0.4),
            ("MeshSizeMin", 0.4),
            ("RecombineAll", bricks),
            ("SecondOrderIncomplete", not complete),
        ):
            gmsh.option.setNumber(f"Mesh.{option}", value)
        if bricks:
            gmsh.model.mesh.setTransfiniteAutomatic()
        gmsh.model.mesh.generate(3)
        gmsh.model.mesh.setOrder(2)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("suffix", "bricks", "complete"),
    [
        ("msh", False, True),
        ("inp", False, True),
        ("unv", False, True),
        ("msh", True, True),
        ("inp", True, False),
        ("vtk", True, False),
    ],
)
def test_curved_cells_give_lames_ring(shared_path, suffix, bricks, complete):
    def write():
        ring(shared_path / f"a.{suffix}", bricks=bricks, complete=complete)
        loads, planes = [{"where": {"face_at": [0.7, 0.7, 0.2]}, "pressure": 1.0}], [{"x": 0.0}, {"y": 0.0}, {"z": 0.0}]
        return write_study(
            shared_path / "a.toml", {"file": f"a.{suffix}"}, material={"poisson": 0.3}, symmetry=planes, loads=loads
        )

    one = model(WORLD.on_root(write))
    assert one.mesh.order == 2 and WORLD.sum(one.mesh.volumes) == pytest.approx(0.3 * np.pi, rel=1e-4)
    assert compliance(one) == pytest.approx((5 / 3 + 0.3) * 0.2 * np.pi, rel=3e-3)


def plate_deck(folder):
    """100 x 20 x 1, in one layer of elements with incompatible modes."""
    grid = grids.box([100.0, 20.0, 1.0], [12, 3, 1], simplices=False)
    lines = ["*NODE", *(f"{k}, {x}, {y}, {z}" for k, (x, y, z) in enumerate(grid.points, 1)), "*ELEMENT, TYPE=C3D8I"]
    lines += [", ".join(map(str, [k, *row + 1])) for k, row in enumerate(grids.reorder("hexahedron", grid.cells), 1)]
    for name, x in (("ROOT", 0), ("TIP", 100)):
        lines += [f"*NSET, NSET={name}", ", ".join(map(str, np.flatnonzero(grid.points[:, 0] == x) + 1))]
    (folder / "a.inp").write_text("\n".join(lines) + "\n")
    return write_study(folder / "a.toml", {"file": "a.inp"}, solves=2, **BEAM)


def test_a_deck_that_would_lock_gets_second_order_and_a_resumed_run_keeps_its_own(tmp_path):
    path, theory = plate_deck(tmp_path), 100**3 / (3 * 7e4 * 20 / 12)
    assert compliance(model(path, ALONE)) == pytest.approx(theory, rel=0.01)
    first = model(path, ALONE, mesh__order=1)
    assert compliance(first) < theory / 10 and "lock" in " ".join(first.mesh.notes.texts)
    for order, cell in ((1, pyvista.CellType.HEXAHEDRON), (None, pyvista.CellType.TRIQUADRATIC_HEXAHEDRON)):
        shutil.rmtree(tmp_path / "run", ignore_errors=True)
        given = {"mesh__order": order} if order else {}
        run_study(study(path, **given), path, Destination(tmp_path / "run"), ALONE, Callback())
        longer = study(path, optimizer__max_solves=3, **given)
        done = run_study(longer, path, Destination(tmp_path / "run", resume=True), ALONE, Callback())
        result = pyvista.read(done.folder / "result.vtu")
        assert done.summary["solves"] == 3 and set(result.celltypes) == {cell}
        assert result.extract_surface(algorithm="dataset_surface").area == pytest.approx(4240)


@pytest.mark.parallel
@pytest.mark.parametrize("simplices", [False, True])
def test_multigrid_goes_down_through_first_order(simplices):
    changes = {"mesh__cells": [12, 6, 6] if simplices else [10, 5, 5], "mesh__simplices": simplices, "mesh__order": 2}
    changes |= {"problem__loads": [{"where": {"x": 2.0}, "force": [0.0, 0.1, -1.0]}]}
    iterated, direct = (model("block", solver__method=method, **changes) for method in ("multigrid", "direct"))
    system = iterated.equilibrium.stiffness.system
    assert system.levels[0].matrix.petsc.getSize()[0] == 3 * np.prod(np.add(changes["mesh__cells"], 1))
    assert system.iterations < 50 and compliance(iterated) == pytest.approx(compliance(direct), rel=1e-7)


def test_heat_is_exact_for_a_parabola():
    changes = {"problem__objective": "heat", "problem__loads": [{"source": 1.0}], "mesh__cells": [2, 1, 1]}
    assert compliance(model("block", ALONE, mesh__order=2, mesh__simplices=True, **changes)) == pytest.approx(8 / 3)
    with pytest.raises(InputError, match="second order is for topology, heat and wave"):
        model("glow", ALONE, mesh__order=2)


def test_a_node_set_gets_the_nodes_on_the_diagonals_of_cut_cells(tmp_path):
    with drawing(tmp_path / "a.inp") as occ:
        solids = occ.extrude([(2, occ.addRectangle(0, 0, 0, 4, 2))], 0, 0, 2, [2], [], True)
        occ.synchronize()
        gmsh.model.addPhysicalGroup(3, [solids[1][1]], name="ALL")
        gmsh.model.addPhysicalGroup(
            2, [tag for _, tag in occ.getEntitiesInBoundingBox(-1, -1, -1, 0.1, 3, 3, 2)], name="END"
        )
        for option, value in (("MeshSizeMax", 1.0), ("SecondOrderIncomplete", 1)):
            gmsh.option.setNumber(f"Mesh.{option}", value)
        gmsh.model.mesh.generate(3)
        gmsh.model.mesh.setOrder(2)
        nodes = gmsh.model.mesh.getNodesForPhysicalGroup(2, 2)[0]
    with (tmp_path / "a.inp").open("a") as deck:
        deck.write("*NSET, NSET=HELD\n" + "".join(f"{node}\n" for node in nodes))
    grid = elevate(read_mesh_file(tmp_path / "a.inp"))
    (held,) = (group for group in grid.groups if group.name == "HELD")
    assert (
        len(nodes) < len(held.corners)
        and held.corners.ravel().tolist() == np.flatnonzero(grid.points[:, 0] < 1e-9).tolist()
    )
