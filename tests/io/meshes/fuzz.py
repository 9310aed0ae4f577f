"""Damages a file of each format at random. Reading must end in a grid or in an `InputError`.

For more rounds than the test takes: python -m tests.io.meshes.fuzz ROUNDS [SEED]
"""

import re
import sys
import tempfile
from collections import Counter
from pathlib import Path

import meshio
import numpy as np

from lgf_fem.core.errors import InputError
from lgf_fem.io.meshes import read_mesh_file
from tests.io.meshes.samples import MESHIO, bar, mixed, write, write_exodus

WORDS = [b"0", b"-1", b"7", b"2147483647", b"99999999999999999999", b"1e308", b"nan", b"0.5", b"", b"x"]


def samples(folder):
    """Pairs of a file to read and the file to damage."""
    gmsh_options = {"a.msh": {}, "b.msh": {"Binary": 1, "partitions": 2}, "c.msh": {"MshFileVersion": 2.2}}
    gmsh_options |= {"d.msh": {"MshFileVersion": 2.2, "Binary": 1}, "a.bdf": {}, "a.unv": {}, "a.mesh": {}}
    for name, options in (gmsh_options | {"a.med": {}, "a.vtk": {}}).items():
        write(folder / name, "hexahedron", **options)
    points, blocks = mixed(np.random.default_rng(1), 3, 0.1)
    labels = {"part": [np.arange(len(cells)) % 2 for _, cells in blocks]}
    mesh = meshio.Mesh(points, [(MESHIO[shape], cells) for shape, cells in blocks], cell_data=labels)
    for name in ("a.vtu", "b.vtk", "a.meshb", "a.xdmf"):
        mesh.write(folder / name)
    mesh.write(folder / "b.xdmf", data_format="XML")
    mesh.write(folder / "b.vtu", compression=None)
    points, cells = bar("tetrahedron")
    for name in ("a.e", "b.e"):
        write_exodus(folder / name, points, [("a", "TET4", cells)], [("b", [0], [1])], hdf=name == "b.e")
    return [(path.with_suffix(".xdmf") if path.suffix == ".h5" else path, path) for path in sorted(folder.iterdir())]


def damage(data, random):
    for _ in range(random.integers(1, 4)):
        start = int(random.integers(len(data) + 1))
        end, way = start + int(random.integers(1, 60)), random.integers(6)
        if way == 0:
            return data[:start]
        if way < 3 and (number := re.compile(rb"-?\d[\d.]*").search(data, start)):
            data = data[: number.start()] + WORDS[random.integers(len(WORDS))] + data[number.end() :]
        elif way == 3:
            data = data[:start] + data[start:end] * int(random.integers(2) * 2) + data[end:]
        else:
            noise = random.bytes(1) if way == 4 else b"\xff\xff\xff\x7f"
            data = data[:start] + noise + data[start + len(noise) :]
    return data


def outcome(path):
    try:
        grid = read_mesh_file(path)
    except InputError as error:
        assert str(error).startswith(str(path))
        return "refused"
    assert np.isfinite(grid.points).all()
    assert np.array_equal(np.unique(grid.cells), np.arange(len(grid.points)))
    assert all(np.isin(group.corners, grid.cells).all() for group in grid.groups)
    return "read"


def run(pairs, rounds, seed):
    counts, random = Counter(), np.random.default_rng(seed)
    for path, victim in pairs:
        sound = victim.read_bytes()
        for _ in range(rounds):
            victim.write_bytes(damage(sound, random))
            counts[outcome(path)] += 1
        victim.write_bytes(sound)
    return counts


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        print(dict(run(samples(Path(name)), int(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 0)))
