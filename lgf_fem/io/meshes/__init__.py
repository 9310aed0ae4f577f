"""Mesh files. Each format has a parser; `tidy` checks what it found and makes a `SerialMesh` of it.

Parsers are imported when needed: some load large libraries, and those run in a process of their own.
"""

from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

from lgf_fem.core.errors import InputError, within
from lgf_fem.geometry.serial_mesh import SerialMesh
from lgf_fem.io.meshes import isolation
from lgf_fem.io.meshes.files import MEMORY_PER_BYTE
from lgf_fem.io.meshes.parsed_mesh import ParsedMesh
from lgf_fem.io.text import read_bytes
from lgf_fem.runtime import memory

# Each parser's module, and the endings of its files.
FORMATS = {
    "msh": (".msh", ".msh2", ".msh4"),
    "abaqus": (".inp",),
    "xdmf": (".xdmf", ".xmf"),
    "vtk": (".vtu", ".vtk", ".pvtu", ".pvd", ".vtp", ".vts", ".vtr", ".vti"),
    "vtkhdf": (".vtkhdf",),
    "nastran": (".bdf", ".nas", ".fem", ".dat", ".blk"),
    "med": (".med", ".rmed"),
    "exodus": (".e", ".exo", ".ex2", ".exii", ".g", ".gen"),
    "medit": (".mesh", ".meshb"),
    "unv": (".unv",),
}
PARSERS = {suffix: name for name, suffixes in FORMATS.items() for suffix in suffixes}
# These call HDF5 or VTK, which a damaged file can crash or hang.
NATIVE = {"xdmf", "vtk", "vtkhdf", "med", "exodus"}


def read_mesh_file(path: Path, tags: Sequence[Path] = ()) -> SerialMesh:
    """`tags` are further files whose groups are added to the mesh's own."""
    from lgf_fem.io.meshes.joining import attach
    from lgf_fem.io.meshes.tidy import tidy

    with within(path), isolation.as_bad_input():
        parsed = _parse_file(path)
        for other in tags:
            with within(f"mesh.tags: {other}"):
                tag_mesh = _parse_file(other)
                if not tag_mesh.groups:
                    raise InputError("it holds no tags: no groups, and no array of whole numbers on its cells.")
                attach(parsed, tag_mesh)
                parsed.source.files += [other, *tag_mesh.source.files]
        if not tags:
            _point_to_tags(path, parsed)
        parsed.source.files = list(dict.fromkeys(parsed.source.files))
        return tidy(parsed)


def _parse_file(path: Path) -> ParsedMesh:
    from lgf_fem.io.meshes.joining import attach, weld

    name = PARSERS.get(path.suffix.lower())
    if name is None:
        raise InputError(f"a mesh file ends in one of {', '.join(PARSERS)}. Export it as one of these.")
    if name in NATIVE:
        parsed = isolation.parse(f"{__name__}.{name}", path)
    else:
        data = read_bytes(path, int(memory.available() / MEMORY_PER_BYTE))
        # CalculiX's preprocessor writes its decks as all.msh.
        if name == "msh" and data[:100].lstrip().startswith(b"*"):
            name = "abaqus"
        parsed = import_module(f"{__name__}.{name}").parse(data, path)
    weld(parsed)
    for tag_mesh in parsed.tags:
        if not len(parsed.points):
            raise InputError("only some of its grids have nodes. Write the mesh into the file too.")
        with within("the file holds several meshes, where one mesh and its tags are expected; of the second"):
            attach(parsed, tag_mesh)
    parsed.blocks += parsed.tagged
    parsed.tagged = []
    return parsed


def _point_to_tags(path: Path, parsed: ParsedMesh) -> None:
    """Tags are never taken unasked, since a folder may hold those of other meshes. But say that they can be."""
    if PARSERS[path.suffix.lower()] != "xdmf" or any(group.dimension != parsed.dimension for group in parsed.groups):
        return
    words = ("facet", "boundar", "tag", "marker", "subdomain", "mf", "mvc", "line")
    endings = {other.name: other.stem.removeprefix(path.stem).lower() for other in sorted(path.parent.glob("*.xdmf"))}
    likely = [name for name, ending in endings.items() if any(word in ending for word in words)]
    if likely:
        parsed.source.notes.info(
            f"{', '.join(likely[:3])} beside the mesh may hold its tags. To use them, set mesh.tags = '{likely[0]}'."
        )
