"""The picture of `lgf check`: a design space with its numbered faces, its supports, its loads and its kept regions."""

import io
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont, PngImagePlugin

from lgf_fem.core.ranks import Array, Indices
from lgf_fem.geometry import simplices
from lgf_fem.geometry.design_space import DesignSpace
from lgf_fem.geometry.nearest import Nearest

# In the order in which they are painted over each other.
COLOURS = {"kept solid": "#58b368", "kept void": "#6b7280", "heat": "#a855f7", "support": "#2f6fdb", "load": "#f08a24"}
ARROW_COLOUR = "#b3261e"
BODY_COLOUR = "#dfe3e8"
EDGE_COLOUR = "#40464f"
# As a share of the design space's size.
ARROW_LENGTH = 0.25
# A solid is seen from these directions, each in a pane of so many pixels.
VIEWS = ((0.75, -1, 0.6), (-0.75, 1, 0.6), (1, 0.75, -0.6), (-1, -0.75, -0.6))
PANE = (900, 640)
# A square of so many rays each way finds the faces that show in a view.
RAYS = 200
SOFTWARE = "lgf_fem check"


@dataclass(frozen=True)
class Arrow:
    start: Array
    direction: Array
    label: str
    # A moment has two heads.
    heads: int = 1


@dataclass
class Sketch:
    design_space: DesignSpace
    # Simplices, by their corners, and which of `COLOURS` they get.
    patches: list[tuple[str, Array]] = field(default_factory=list)
    arrows: list[Arrow] = field(default_factory=list)

    @property
    def legend(self) -> dict[str, str]:
        return {role: colour for role, colour in COLOURS.items() if any(role == own for own, _ in self.patches)}

    def layers(self) -> list[tuple[int, str, Array]]:
        """The patches in the order of painting, each with the number of its layer and its colour."""
        roles = enumerate(COLOURS, 1)
        return [(k, COLOURS[role], corners) for k, role in roles for own, corners in self.patches if own == role]


def draw_flat(sketch: Sketch) -> bytes:
    from matplotlib.collections import LineCollection, PolyCollection
    from matplotlib.figure import Figure
    from matplotlib.patches import Patch

    from lgf_fem.view.plots import as_png

    space = sketch.design_space
    figure = Figure(figsize=(10, 7), layout="constrained")
    chart = figure.subplots()
    if space.cells is not None:
        chart.add_collection(PolyCollection(list(space.points[space.cells]), facecolors=BODY_COLOUR, antialiased=False))
    chart.add_collection(LineCollection(list(space.surface), colors=EDGE_COLOUR, linewidths=1))
    for _, colour, corners in sketch.layers():
        if corners.shape[1] == 1:
            chart.plot(*corners[:, 0].T, "o", color=colour, zorder=4)
        elif corners.shape[1] == 2:
            chart.add_collection(LineCollection(list(corners), colors=colour, linewidths=5, zorder=3))
        else:
            chart.add_collection(PolyCollection(list(corners), facecolors=colour, antialiased=False))
    for face in space.faces[:200]:
        corners = space.points[space.facets[space.face_of == face.number]]
        _, (facet,), (foot,) = Nearest(corners)(corners.mean(axis=(0, 1))[None])
        x, y = foot + 0.025 * space.size * simplices.unit(simplices.area_vectors(corners))[facet]
        chart.text(x, y, str(face.number), ha="center", va="center", zorder=5)
    lettering: dict[str, Any] = {"color": ARROW_COLOUR, "ha": "center", "va": "center", "parse_math": False}
    for arrow in sketch.arrows:
        tip = arrow.start + ARROW_LENGTH * space.size * arrow.direction
        style = {"arrowstyle": "<|-", "color": ARROW_COLOUR, "lw": 2} if arrow.direction.any() else None
        chart.annotate(arrow.label, tuple(arrow.start), tuple(tip), arrowprops=style, zorder=6, **lettering)
    (left, bottom), (right, top) = space.low - 0.3 * space.size, space.high + 0.3 * space.size
    chart.set(xlim=(left, right), ylim=(bottom, top), xlabel=space.frame.letters[0], ylabel=space.frame.letters[1])
    chart.set_aspect(1)
    if handles := [Patch(color=colour, label=role) for role, colour in sketch.legend.items()]:
        chart.legend(handles=handles, loc="upper left", ncols=len(COLOURS))
    return as_png(figure, metadata={"Software": SOFTWARE}, bbox_inches="tight")


def _screen(view: Array) -> Array:
    """The directions to the right and upwards, as seen from there."""
    right = simplices.unit(np.cross([0, 0, 1], view))
    return np.array([right, np.cross(view, right)])


def _numbers(surface: Nearest, face_of: Indices, view: Array) -> list[tuple[Array, str]]:
    """For each face that shows from there, the point of it that is furthest from its visible rim."""
    from scipy import ndimage

    starts = np.mgrid[-0.8 : 0.8 : RAYS * 1j, -0.8 : 0.8 : RAYS * 1j].reshape(2, -1).T @ _screen(view) + 2 * view
    hit, _ = surface.first_hits(starts, np.tile(-view, (len(starts), 1)))
    seen = np.where(hit < 0, 0, face_of[hit]).reshape(RAYS, RAYS)
    depths = ndimage.distance_transform_edt(ndimage.maximum_filter(seen, 3) == ndimage.minimum_filter(seen, 3))
    faces, counts = np.unique(seen[seen > 0], return_counts=True)
    rays: list[int] = []
    # The small faces choose first, since a large one has other spots for its number.
    for face in faces[np.argsort(counts)][np.sort(counts) >= 4][-80:]:
        own = np.flatnonzero(seen == face)
        gaps = np.linalg.norm(starts[own, None] - starts[rays], axis=2).min(axis=1, initial=1)
        if (own := own[gaps > 0.035]).size:
            off_centre = np.linalg.norm(starts[own] - starts[own].mean(axis=0), axis=1)
            rays.append(own[np.argmax(depths.ravel()[own] - off_centre)])
    return [(starts[ray], str(seen.ravel()[ray])) for ray in rays]


def _shape(corners: Array) -> Any:
    import pyvista

    points, rows = simplices.weld(corners)
    cells = np.c_[np.full(len(rows), rows.shape[1]), rows].ravel()
    return pyvista.PolyData(points, **{("verts", "lines", "faces")[rows.shape[1] - 1]: cells})


def _shapes(sketch: Sketch, normalized: Callable[[Array], Array]) -> Iterator[tuple[Any, dict[str, Any]]]:
    space = sketch.design_space
    yield _shape(normalized(space.surface)), {"color": BODY_COLOUR, "smooth_shading": True, "split_sharp_edges": True}
    left, right, sides = simplices.neighbours(space.facets[space.outer])
    face_of = space.face_of[space.outer]
    if len(rims := space.points[sides[face_of[left] != face_of[right]]]):
        yield _shape(normalized(rims)), {"color": EDGE_COLOUR, "line_width": 1.5}
    for layer, colour, corners in sketch.layers():
        shape = _shape(normalized(corners))
        if corners.shape[1] == 3:
            # Each layer is lifted off the surface, so that it covers those below it.
            lift = shape.compute_normals(cell_normals=False, consistent_normals=False)["Normals"]
            shape.points = shape.points + 2e-4 * layer * lift
        yield shape, {"color": colour, "line_width": 6, "point_size": 14}


def _view(
    shapes: list[tuple[Any, dict[str, Any]]], view: Array, numbers: list[tuple[Array, str]], arrows: list[Arrow]
) -> Any:
    """Arrows are drawn over the picture, since many lie inside the part."""
    import pyvista

    plotter, screen = pyvista.Plotter(off_screen=True, window_size=PANE), _screen(view)
    plotter.set_background("white")
    for shape, style in shapes:
        plotter.add_mesh(shape, ambient=0.35, diffuse=0.6, **style)
    flat = np.vstack([shapes[0][0].points, *(one.start + ARROW_LENGTH * one.direction for one in arrows)]) @ screen.T
    centre = (flat.min(axis=0) + flat.max(axis=0)) / 2
    pixels_per_unit = float(np.min(np.subtract(PANE, (200, 90)) / np.ptp(flat, axis=0)))
    plotter.enable_parallel_projection()
    plotter.camera_position = (centre @ screen + 5 * view, centre @ screen, screen[1])
    plotter.camera.parallel_scale = PANE[1] / 2 / pixels_per_unit
    plotter.add_axes(color="black", viewport=(0, 0, 0.16, 0.2))
    image = Image.fromarray(np.asarray(plotter.screenshot()))
    plotter.close()
    pen, font = ImageDraw.Draw(image), ImageFont.load_default(16)

    def pixel(point: Array) -> Array:
        return np.divide(PANE, 2) + (screen @ point - centre) * pixels_per_unit * [1, -1]

    labels = [(pixel(point), text, "black") for point, text in numbers]
    taken: list[Array] = []
    for arrow in arrows:
        spot = _draw_arrow(pen, pixel(arrow.start), pixel(arrow.start + ARROW_LENGTH * arrow.direction), arrow.heads)
        while any(np.all(np.abs(spot - other) < (130, 18)) for other in taken):
            spot = spot - [0, 6]
        taken.append(spot)
        labels.append((spot, arrow.label, ARROW_COLOUR))
    for spot, text, colour in labels:
        pen.text(tuple(spot), text, colour, font, anchor="mm", stroke_width=2, stroke_fill="white")
    return image


def _draw_arrow(pen: Any, start: Array, tip: Array, heads: int) -> Array:
    """In pixels. Returns where its label goes."""
    along = simplices.unit(tip - start)
    across = along[::-1] * [1, -1]
    pen.line([*start, *(tip - 10 * along)], ARROW_COLOUR, 3)
    pen.ellipse([*(start - 4), *(start + 4)], ARROW_COLOUR)
    for point in (tip, tip - 14 * along)[:heads]:
        pen.polygon([*point, *(point - 18 * along + 7 * across), *(point - 18 * along - 7 * across)], ARROW_COLOUR)
    return tip + np.array([0, 14 if along[1] > 0 else -14])


def draw_solid(sketch: Sketch) -> bytes:
    """VTK may crash, so this runs in a child process."""
    space = sketch.design_space

    def normalized(points: Array) -> Array:
        return (points - (space.low + space.high) / 2) / space.size

    shapes, surface = list(_shapes(sketch, normalized)), Nearest(normalized(space.surface))
    arrows = [replace(one, start=normalized(one.start)) for one in sketch.arrows]
    sheet = Image.new("RGB", (2 * PANE[0], 2 * PANE[1]))
    for index, view in enumerate(simplices.unit(np.array(VIEWS))):
        picture = _view(shapes, view, _numbers(surface, space.face_of[space.outer], view), arrows)
        sheet.paste(picture, (index % 2 * PANE[0], index // 2 * PANE[1]))
    pen = ImageDraw.Draw(sheet)
    for row, (role, colour) in enumerate(sketch.legend.items()):
        pen.rectangle((12, 12 + 26 * row, 30, 30 + 26 * row), colour)
        pen.text((38, 21 + 26 * row), role, "black", ImageFont.load_default(17), anchor="lm")
    image, about = io.BytesIO(), PngImagePlugin.PngInfo()
    about.add_text("Software", SOFTWARE)
    sheet.save(image, "PNG", pnginfo=about)
    return image.getvalue()
