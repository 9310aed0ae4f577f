"""Small meshes, writers for the formats that no library at hand writes, and measures to hold a grid against."""

from itertools import combinations
from math import factorial

import gmsh
import h5py
import numpy as np
from scipy.io import netcdf_file
from scipy.spatial import ConvexHull

from lgf_fem.geometry.serial_mesh import box, reorder
from lgf_fem.io.meshes.parsed_mesh import CellBlock, ParsedMesh

SHAPES = {
    "triangle": (2, False),
    "quadrilateral": (2, True),
    "tetrahedron": (3, False),
    "hexahedron": (3, True),
}
MESHIO = {"interval": "line", "triangle": "triangle", "quadrilateral": "quad", "tetrahedron": "tetra"}
MESHIO |= {"hexahedron": "hexahedron", "prism": "wedge", "pyramid": "pyramid"}


def write(path, shape, order=1, groups=True, partitions=0, then=None, **options):
    """A bar of 2 x 1 (x 1) in two halves. Groups overlap, share a name, lack one, and leave cells untagged."""
    dimension, bricks = SHAPES[shape]
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        occ = gmsh.model.occ
        halves = [occ.addBox(x, 0, 0, 1, 1, 1) if dimension == 3 else occ.addRectangle(x, 0, 0, 1, 1) for x in (0, 1)]
        occ.fragment([(dimension, halves[0])], [(dimension, halves[1])])
        occ.synchronize()
        gmsh.option.setNumber("Mesh.MeshSizeMax", 0.4)
        if bricks:
            gmsh.model.mesh.setTransfiniteAutomatic()

        def within(dim, low, high):
            return [tag for _, tag in gmsh.model.getEntitiesInBoundingBox(low - 0.1, -1, -1, high + 0.1, 2, 2, dim)]

        if groups:
            gmsh.model.addPhysicalGroup(dimension - 1, within(dimension - 1, 2, 2), 300, "end")
            gmsh.model.addPhysicalGroup(dimension, within(dimension, 1, 2), 7, "right half")
            gmsh.model.addPhysicalGroup(dimension, within(dimension, 1, 2), 8)
            if not options.get("SaveAll"):
                gmsh.model.addPhysicalGroup(dimension, within(dimension, 0, 2), 9, "all")
        # Gmsh writes the formats that count nodes by position wrongly if they do not start at 1.
        first = 1 if path.suffix in (".vtk", ".med", ".mesh") else 17
        for name, value in ({"FirstNodeTag": first} | options).items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.model.mesh.generate(dimension)
        gmsh.model.mesh.setOrder(order)
        if partitions:
            gmsh.model.mesh.partition(partitions)
        gmsh.write(str(path))
        if then:
            then()
    finally:
        gmsh.finalize()


def bar(shape, counts=(4, 2, 2)):
    """The points and cells of a bar of 2 x 1 (x 1), with corners in the files' order."""
    dimension, bricks = SHAPES[shape]
    grid = box([2.0, 1.0, 1.0][:dimension], list(counts[:dimension]), not bricks)
    return grid.points, reorder(shape, grid.cells)


def mixed(random, dimension, wobble):
    """The bar as blocks of every shape, collapsed ones too, numbered at random. Inner nodes are moved."""
    brick = ("quadrilateral", "hexahedron")[dimension - 2]
    points, cells = bar(brick, (4, 3, 3))
    inner = ((points > 0) & (points < points.max(axis=0))).all(axis=1)
    points[inner] += wobble / 3 * random.uniform(-1, 1, (inner.sum(), dimension))
    # Prisms stand in whole columns along z, so that their triangles meet triangles.
    ways = random.integers(0, 4, 12)[np.arange(len(cells)) % 12]
    halves = np.array([[0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7]])[:, : 3 * (dimension - 1)]
    split, collapsed = (cells[ways == way][:, halves].reshape(-1, halves.shape[1]) for way in (1, 2))
    collapsed = collapsed[:, [0, 1, 2, 2, 3, 4, 5, 5][: cells.shape[1]]]
    blocks = [(("triangle", "prism")[dimension - 2], split), (brick, np.r_[cells[ways == 0], collapsed])]
    rest = cells[ways == 3]
    if dimension == 2:
        blocks.append((brick, rest[:, ::-1]))
    else:
        faces = [[0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]]
        tips = len(points) + np.arange(len(rest)).repeat(6)
        blocks.append(("pyramid", np.c_[rest[:, faces].reshape(-1, 4), tips]))
        points = np.r_[points, points[rest].mean(axis=1)]
    new = random.permutation(len(points))
    return points[np.argsort(new)], [(shape, new[cells]) for shape, cells in blocks if len(cells)]


def content(points, *blocks):
    return ParsedMesh(
        np.array(points, dtype=float), np.arange(len(points)), [CellBlock(s, np.array(c)) for s, c in blocks]
    )


def end_facets(points, cells):
    """The facets of simplices at x = 2."""
    facets = np.concatenate([cells[:, some] for some in combinations(range(cells.shape[1]), cells.shape[1] - 1)])
    return facets[(points[facets, 0] == 2).all(axis=1)]


def size(grid, rows, dimension):
    """The length, area or volume of some entities, which must be flat-sided and convex."""
    corners = grid.points[rows] - grid.points[rows[:, :1]]
    if rows.shape[1] == dimension + 1:
        edges = corners[:, 1:]
        return np.sqrt(np.abs(np.linalg.det(edges @ edges.transpose(0, 2, 1)))).sum() / factorial(dimension)
    return sum(ConvexHull(one @ np.linalg.svd(one)[2][:dimension].T).volume for one in corners)


def volume(grid):
    return size(grid, grid.cells, grid.points.shape[1])


def group(grid, key, dimension):
    """The size of a group and the span of its x; for a node set, its count in place of a size."""
    found = [one.corners for one in grid.groups if key in (one.name, one.tag) and one.dimension == dimension]
    assert found, [str(one) for one in grid.groups]
    x = np.concatenate([grid.points[rows.ravel(), 0] for rows in found])
    return sum(size(grid, rows, dimension) if dimension else len(rows) for rows in found), x.min(), x.max()


def warning_text(grid):
    """What a file has that is not modelled, each with its name; and what is lost at first order."""
    omitted = [f"{one.text} ({one.name})" for one in grid.source.omissions]
    return " ".join(omitted + grid.source.first_order_elastic_notes.texts)


def write_exodus(path, points, blocks, sides=(), nodes=(), hdf=False, title="a mesh", **arrays):
    """Blocks are (name, type, cells), side sets (name, elements, sides), node sets (name, nodes). Ids are 10, 20..."""
    arrays |= {f"coord{axis}": column for axis, column in zip("xyz", points.T, strict=False)}
    for prefix, entries in (("eb", blocks), ("ss", sides), ("ns", nodes)):
        if entries:
            arrays[f"{prefix}_prop1"] = 10 * np.arange(1, len(entries) + 1)
            arrays[f"{prefix}_names"] = np.array([one[0] for one in entries], "S33").view("S1").reshape(-1, 33)
    arrays |= {f"connect{index}": cells + 1 for index, (_, _, cells) in enumerate(blocks, 1)}
    arrays |= {f"node_ns{index}": members + 1 for index, (_, members) in enumerate(nodes, 1)}
    for index, (_, elements, numbers) in enumerate(sides, 1):
        arrays |= {f"elem_ss{index}": np.array(elements) + 1, f"side_ss{index}": np.array(numbers)}
    kinds = {f"connect{index}": kind for index, (_, kind, _) in enumerate(blocks, 1)}
    with h5py.File(path, "w") if hdf else netcdf_file(path, "w", version=2) as file:
        if hdf:
            file.attrs["title"] = np.bytes_(title)
        else:
            file.title = title
        for name, values in arrays.items():
            values = values.astype("i4") if values.dtype.kind == "i" else values
            if hdf:
                file.create_dataset(name, data=values).attrs["elem_type"] = np.bytes_(kinds.get(name, "-"))
                continue
            for axis, length in enumerate(values.shape):
                file.createDimension(f"{name}_{axis}", length)
            variable = file.createVariable(name, values.dtype, [f"{name}_{axis}" for axis in range(values.ndim)])
            variable[:], variable.elem_type = values, kinds.get(name, "-")
