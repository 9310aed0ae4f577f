"""The first half of `lgf check`, which needs no solve: a design space's faces, and its regions drawn."""

import os
from collections.abc import Callable, Iterator
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

import numpy as np

from lgf_fem.core.errors import InputError, within
from lgf_fem.core.ranks import Array
from lgf_fem.core.units import Units
from lgf_fem.geometry import simplices
from lgf_fem.geometry.design_space import DesignSpace, listing
from lgf_fem.geometry.settings import MeshSettings, Selector
from lgf_fem.io import sources
from lgf_fem.io.atomic import replacing
from lgf_fem.physics.loads.base import Load
from lgf_fem.problems.topology.settings import Topology
from lgf_fem.results import signatures
from lgf_fem.results.folder import write_text
from lgf_fem.runtime import child
from lgf_fem.solid.regions import chooser
from lgf_fem.study.config.settings import Study
from lgf_fem.view import pictures, sketch
from lgf_fem.view.pages import setup
from lgf_fem.view.sketch import Arrow, Sketch

# The most faces that are listed: of a CAD file, and of a mesh or an STL, whose patches have no names to look for.
MAX_FACES = 2_000
MAX_PATCHES = 60


def survey(
    source: Path, study: Study | None, output: Path | None, say: Callable[[str], None], table: Callable[[Any], None]
) -> None:
    """Without a `study`, the source is a CAD or STL file. A box is drawn only into an `output` that is given."""
    if output is not None:
        _require_free(output)
    mesh = MeshSettings.model_construct(file=str(source)) if study is None else study.mesh
    settings = study.problem if study is not None and isinstance(study.problem, Topology) else None
    if output is None and not mesh.is_solid and (mesh.file is None or settings is None):
        return
    with within(source) if study else nullcontext():
        design_space = sources.design_space_of(mesh, key="mesh.file" if study else None)
    faces = listing.measure(design_space, MAX_FACES)
    for title, rows in _tables(design_space, faces, is_cad=mesh.is_cad):
        say(title)
        table(rows)
    drawing = Sketch(design_space) if settings is None else _with_regions(design_space, settings)
    picture = output or Path(f"{source.stem}-check.png")
    if design_space.dimension > 1:
        say(_write_page(drawing, faces, source, study, picture.with_suffix(".html")))
    say(_draw(drawing, picture))


def _tables(
    space: DesignSpace, measured: list[listing.Measured], *, is_cad: bool
) -> Iterator[tuple[str, list[list[str]]]]:
    """Each with its title."""
    max_rows = MAX_FACES if is_cad else MAX_PATCHES
    low, high = (space.frame.spell(end, 1e-4 * space.size) for end in (space.low, space.high))
    faces = f"The {max_rows} largest of its {len(space.faces):,}" if len(space.faces) > max_rows else "Its"
    largest = sorted(measured, key=lambda one: -one.area)[:max_rows]
    table = listing.face_table(space, sorted(largest, key=lambda one: one.face.number))
    yield f"The part spans ({low}) to ({high}). {faces} faces:", table
    if 1 < len(space.bodies) <= max_rows or space.bodies[0].name or space.bodies[0].color:
        yield "Its bodies:", listing.body_table(space)[: max_rows + 1]


def _require_free(path: Path) -> None:
    if path.suffix.lower() != ".png" or not path.absolute().parent.is_dir():
        raise InputError(f"{path}: give the name of a .png file in a folder that exists.")
    if os.path.lexists(path) and not signatures.bears(path, signatures.SKETCH):
        raise InputError(f"{path} exists, and lgf check did not draw it. Choose another name with -o.")


def _write_page(drawing: Sketch, faces: list[listing.Measured], source: Path, study: Study | None, path: Path) -> str:
    """Returns what to tell the user."""
    if os.path.lexists(path) and not signatures.bears(path, signatures.SETUP_PAGE):
        return f"There is no page: {path} exists, and lgf check did not write it. Choose another name with -o."
    if study is None:
        page = setup.page_of_file(drawing, faces, source)
    else:
        problem = study.problem.model_dump(exclude_none=True) if isinstance(study.problem, Topology) else None
        page = setup.page_of_study(drawing, faces, source.name, problem)
    try:
        write_text(path, page)
    except OSError as error:
        return f"There is no page: {error}"
    return f"Open {path} in a browser" + (", and click its faces to make a study." if study is None else " to see it.")


def _draw(drawing: Sketch, path: Path) -> str:
    """Returns what to tell the user. A picture that cannot be made is no reason to stop a check."""
    try:
        _require_free(path)
        image = sketch.draw_flat(drawing) if drawing.design_space.dimension == 2 else _rendered(drawing)
        with replacing(path) as file:
            file.write(image)
    except (InputError, OSError) as error:
        return f"There is no picture: {error}"
    return f"{path} shows the faces' numbers{', the supports, the loads and the kept regions' * bool(drawing.patches)}."


def _rendered(drawing: Sketch) -> bytes:
    drawing.design_space = drawing.design_space.without_cells()
    try:
        function = f"{sketch.__name__}:draw_solid"
        return bytes(child.call(function, drawing, seconds=pictures.MAX_CPU_SECONDS, doing="drawing it"))
    except child.KernelFailure:
        raise InputError(pictures.NO_GRAPHICS) from None


def _with_regions(design_space: DesignSpace, settings: Topology) -> Sketch:
    """A region that is wrong is left out here. Building the model tells of it."""
    drawing, choose = Sketch(design_space), chooser(design_space)

    def paint(role: str, where: list[Selector] | None) -> list[Array]:
        found = []
        for selector in where or []:
            with suppress(InputError):
                region = choose(selector, "", design_space.dimension if role.startswith("kept") else None)
                if role.startswith("kept") and design_space.dimension == 2 and design_space.cells is not None:
                    found.append(region.cells_within(design_space.size / 100))
                elif (piece := region.piece(design_space.size / 60)) is not None:
                    found.append(piece.corners)
        found = [corners for corners in found if len(corners)]
        drawing.patches += [(role, corners) for corners in found]
        return found

    paint("kept solid", settings.solid)
    paint("kept void", settings.void)
    for where in [one.where for one in settings.supports] + [one.where for one in settings.springs]:
        paint("support", where)
    for boundary in settings.thermal.boundaries if settings.thermal else []:
        paint("heat", boundary.where)
    for added in settings.masses:
        paint("load", added.where)
    for load in settings.loads:
        with suppress(InputError):
            drawing.arrows += _arrows(design_space, load, paint("load", load.where), settings.unit_system)
    return drawing


def _arrows(design_space: DesignSpace, load: Load, pieces: list[Array], units: Units) -> Iterator[Arrow]:
    frame, case = design_space.frame, f"{load.case[:20]}: " if load.case else ""

    def label(kind: str, size: float) -> str:
        return f"{case}{kind.replace('_', ' ')} {units.spell(size, load.kinds[kind].quantity, 5)}"

    start: Array = (design_space.low + design_space.high) / 2
    if pieces:
        sizes = np.concatenate([simplices.sizes(corners) for corners in pieces])
        start = sizes @ np.concatenate([corners.mean(axis=1) for corners in pieces]) / sizes.sum()
    elif load.where is not None:
        return
    if load.at is not None:
        start = frame.point(load.at, "")
    for kind in load.given(*load.kinds):
        if kind == "moment" or not isinstance(getattr(load, kind), list):
            continue
        vector = frame.vector(getattr(load, kind), "")
        if vector.any():
            yield Arrow(start, simplices.unit(vector), label(kind, float(np.linalg.norm(vector))))
    if load.moment is not None and np.any(load.moment):
        flat = design_space.dimension == 2
        axis = np.zeros(2) if flat else simplices.unit(frame.vector(np.atleast_1d(load.moment).tolist(), ""))
        yield Arrow(start, axis, label("moment", np.sum(load.moment) if flat else np.linalg.norm(load.moment)), 2)
    if load.pressure and pieces and pieces[0].shape[1] == design_space.dimension:
        centres = pieces[0].mean(axis=1)
        middle = np.linalg.norm(centres - start, axis=1).argmin()
        outward = simplices.unit(simplices.area_vectors(pieces[0]))[middle]
        # The arrow of a positive pressure ends on the surface, so that it can be seen.
        tail = centres[middle] + sketch.ARROW_LENGTH * design_space.size * (load.pressure > 0) * outward
        yield Arrow(tail, -np.sign(load.pressure) * outward, label("pressure", load.pressure))
