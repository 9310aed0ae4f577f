"""Each reader. Ours also check what they read, and those of HDF5, VTK and CAD start a process of their own."""

from functools import partial
from pathlib import Path
from typing import Any

import meshio
import numpy as np

from benchmarks import shapes
from benchmarks.wide import Job, Maker, python
from lgf_fem.geometry.serial_mesh import box
from lgf_fem.geometry.settings import MeshSettings
from lgf_fem.io.measurements.log import read_log
from lgf_fem.io.measurements.settings import Measurements
from lgf_fem.io.measurements.traces import read_traces
from lgf_fem.io.meshes import read_mesh_file
from lgf_fem.io.sources import design_space_of

# By the file's ending, meshio's name for the formats that it writes. Gmsh writes the others.
BY_MESHIO = {"msh": "gmsh", "inp": "abaqus", "xdmf": "xdmf", "vtu": "vtu", "mesh": "medit"}


def with_gmsh(path: Path, *targets: Path) -> None:
    import gmsh

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Verbosity", 0)
        with shapes.quietly():
            gmsh.open(str(path))
        for target in targets:
            gmsh.write(str(target))
    finally:
        gmsh.finalize()


def mesh(ending: str, size: int) -> Job:
    """Of 25,000 tetrahedra for each size."""
    path, grid = Path(f"grid.{ending}"), box([1.0 * size, 1.0, 1.0], [16 * size, 16, 16], True)
    if ending in BY_MESHIO:
        python.quietly(meshio.write, path, meshio.Mesh(grid.points, [("tetra", grid.cells)]), BY_MESHIO[ending])
        return Job(partial(read_mesh_file, path), partial(meshio.read, path, BY_MESHIO[ending]), "meshio")
    mesh("msh", size)
    with_gmsh(Path("grid.msh"), path)
    return Job(partial(read_mesh_file, path), partial(with_gmsh, path), "Gmsh")


def solid(ending: str, size: int) -> Job:
    """A plate with four bores for each size."""
    with shapes.drawing(path := Path(f"plate.{ending}")) as occ:
        bores = [(3, occ.addCylinder(5 + 10 * k, 10, -1, 0, 0, 8, 3)) for k in range(4 * size)]
        occ.cut([(3, occ.addBox(0, 0, 0, 40 * size, 20, 6))], bores)
    return Job(
        partial(design_space_of, MeshSettings(file=str(path.resolve()))), partial(with_gmsh, path), "Gmsh, unmeshed"
    )


def log(ending: str, size: int) -> Job:
    import openpyxl

    names, times = ["a", "b", "c"], np.arange(size * (10_000 if ending == "csv" else 1_000))
    rows, path = np.c_[times, 20 + np.sin(times[:, None] / [700, 800, 900])].round(4), Path(f"log.{ending}").resolve()
    peer: Any = partial(np.loadtxt, path, delimiter=",", skiprows=1), "NumPy"
    if ending == "csv":
        np.savetxt(path, rows, "%.4f", ",", header="time,a,b,c", comments="")
    else:
        book = openpyxl.Workbook()
        for row in [["time", *names], *rows.tolist()]:
            book.active.append(row)
        book.save(path)
        peer = partial(openpyxl.load_workbook, path), "openpyxl"
    return Job(partial(read_log, Measurements(file=str(path)), names, None, []), *peer)


def segy(size: int) -> Job:
    import segyio

    traces, path = (
        np.random.default_rng(0).normal(size=(400 * size, 2000)).astype(np.float32),
        Path("shots.sgy").resolve(),
    )
    segyio.tools.from_array2D(str(path), traces, format=5)

    def peer() -> Any:
        with segyio.open(str(path), ignore_geometry=True) as file:
            return file.trace.raw[:]

    return Job(partial(read_traces, Measurements(file=str(path)), 1, len(traces)), peer, "segyio")


JOBS: dict[str, Maker] = {
    **{f"read {ending}": partial(mesh, ending) for ending in (*BY_MESHIO, "bdf", "med", "unv")},
    **{f"read {ending}": partial(solid, ending) for ending in ("step", "iges", "stl")},
    **{f"read {ending}": partial(log, ending) for ending in ("csv", "xlsx")},
    "read segy": segy,
}
