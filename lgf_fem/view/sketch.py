"""The picture of `lgf check`: a design space with its numbered faces, its supports, its loads and its kept regions."""

import io
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lgf_fem.core.ranks import Array, Indices
from lgf_fem.geometry import simplices
from lgf_fem.geometry.design_space import DesignSpace
from lgf_fem.geometry.nearest import Nearest

# In the order in which they are painted over each other.
COLOURS = {"kept solid": "#58b368", "kept void": "#6b7280", "support": "#2f6fdb", "load": "#f08a24"}
ARROW, PLAIN, INK = "#b3261e", "#dfe3e8", "#40464f"
# An arrow's length, as a share of the design space's size.
LONG = 0.25
# The directions from which a solid is seen, the pixels of each view, and the rays across it that place the numbers.
VIEWS, PANE, RAYS = ((0.75, -1, 0.6), (-0.75, 1, 0.6), (1, 0.75, -0.6), (-1, -0.75, -0.6)), (900, 640), 200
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
        return [
            (k, COLOURS[role], corners)
            for k, role in enumerate(COLOURS, 1)
            for own, corners in self.patches
            if own == role
        ]


def draw_flat(sketch: Sketch) -> bytes:
    from matplotlib.collections import LineCollection, PolyCollection
    from matplotlib.figure import Figure
    from matplotlib.patches import Patch

    design_space, figure = sketch.design_space, Figure(figsize=(10, 7), layout="constrained")
    chart = figure.subplots()
    if design_space.cells is not None:
        chart.add_collection(
            PolyCollection(list(design_space.points[design_space.cells]), facecolors=PLAIN, antialiased=False)
        )
    chart.add_collection(LineCollection(list(design_space.surface), colors=INK, linewidths=1))
    for _, colour, corners in sketch.layers():
        if corners.shape[1] == 1:
            chart.plot(*corners[:, 0].T, "o", color=colour, zorder=4)
        elif corners.shape[1] == 2:
            chart.add_collection(LineCollection(list(corners), colors=colour, linewidths=5, zorder=3))
        else:
            chart.add_collection(PolyCollection(list(corners), facecolors=colour, antialiased=False))
    for face in design_space.faces[:200]:
        corners = design_space.points[design_space.facets[design_space.face_of == face.number]]
        _, (facet,), (foot,) = Nearest(corners)(corners.mean(axis=(0, 1))[None])
        x, y = foot + 0.025 * design_space.size * simplices.unit(simplices.area_vectors(corners))[facet]
        chart.text(x, y, str(face.number), ha="center", va="center", zorder=5)
    for arrow in sketch.arrows:
        tip = arrow.start + LONG * design_space.size * arrow.direction
        style = {"arrowstyle": "<|-", "color": ARROW, "lw": 2} if arrow.direction.any() else None
        chart.annotate(
            arrow.label,
            tuple(arrow.start),
            tuple(tip),
            color=ARROW,
            ha="center",
            va="center",
            arrowprops=style,
            parse_math=False,
            zorder=6,
        )
    (left, bottom), (right, top), letters = (
        design_space.low - 0.3 * design_space.size,
        design_space.high + 0.3 * design_space.size,
        design_space.frame.letters,
    )
    chart.set(xlim=(left, right), ylim=(bottom, top), aspect=1, xlabel=letters[0], ylabel=letters[1])
    if sketch.legend:
        chart.legend(
            handles=[Patch(color=colour, label=role) for role, colour in sketch.legend.items()],
            loc="upper left",
            ncols=4,
        )
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=130, metadata={"Software": SOFTWARE}, bbox_inches="tight")
    return image.getvalue()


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
    # The small faces choose first, since the large ones have design space to give way.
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


def _shapes(sketch: Sketch, placed: Callable[[Array], Array]) -> Iterator[tuple[Any, dict[str, Any]]]:
    design_space = sketch.design_space
    yield _shape(placed(design_space.surface)), {"color": PLAIN, "smooth_shading": True, "split_sharp_edges": True}
    (left, right, sides), face_of = (
        simplices.neighbours(design_space.facets[design_space.outer]),
        design_space.face_of[design_space.outer],
    )
    if len(rims := design_space.points[sides[face_of[left] != face_of[right]]]):
        yield _shape(placed(rims)), {"color": INK, "line_width": 1.5}
    for layer, colour, corners in sketch.layers():
        shape = _shape(placed(corners))
        if corners.shape[1] == 3:
            lift = shape.compute_normals(cell_normals=False, consistent_normals=False)["Normals"]
            shape.points = shape.points + 2e-4 * layer * lift
        yield shape, {"color": colour, "line_width": 6, "point_size": 14}


def _view(
    shapes: list[tuple[Any, dict[str, Any]]], view: Array, numbers: list[tuple[Array, str]], arrows: list[Arrow]
) -> Any:
    """Arrows are drawn over the picture, since many lie inside the part."""
    import pyvista
    from PIL import Image, ImageDraw, ImageFont

    plotter, screen = pyvista.Plotter(off_screen=True, window_size=PANE), _screen(view)
    plotter.set_background("white")
    for shape, style in shapes:
        plotter.add_mesh(shape, ambient=0.35, diffuse=0.6, **style)
    flat = np.vstack([shapes[0][0].points, *(one.start + LONG * one.direction for one in arrows)]) @ screen.T
    centre = (flat.min(axis=0) + flat.max(axis=0)) / 2
    pixels_a_unit = float(np.min(np.subtract(PANE, (200, 90)) / np.ptp(flat, axis=0)))
    plotter.enable_parallel_projection()
    plotter.camera_position = (centre @ screen + 5 * view, centre @ screen, screen[1])
    plotter.camera.parallel_scale = PANE[1] / 2 / pixels_a_unit
    plotter.add_axes(color="black", viewport=(0, 0, 0.16, 0.2))
    image = Image.fromarray(np.asarray(plotter.screenshot()))
    plotter.close()
    pen, font = ImageDraw.Draw(image), ImageFont.load_default(16)

    def pixel(point: Array) -> Array:
        return np.divide(PANE, 2) + (screen @ point - centre) * pixels_a_unit * [1, -1]

    labels, taken = [(pixel(point), text, "black") for point, text in numbers], list[Array]()
    for arrow in arrows:
        place = _draw_arrow(pen, pixel(arrow.start), pixel(arrow.start + LONG * arrow.direction), arrow.heads)
        while any(np.all(np.abs(place - other) < (130, 18)) for other in taken):
            place = place - [0, 6]
        taken.append(place)
        labels.append((place, arrow.label, ARROW))
    for place, text, colour in labels:
        pen.text(tuple(place), text, colour, font, anchor="mm", stroke_width=2, stroke_fill="white")
    return image


def _draw_arrow(pen: Any, start: Array, tip: Array, heads: int) -> Array:
    """In pixels. Returns where its label goes."""
    along = simplices.unit(tip - start)
    across = along[::-1] * [1, -1]
    pen.line([*start, *(tip - 10 * along)], ARROW, 3)
    pen.ellipse([*(start - 4), *(start + 4)], ARROW)
    for point in (tip, tip - 14 * along)[:heads]:
        pen.polygon([*point, *(point - 18 * along + 7 * across), *(point - 18 * along - 7 * across)], ARROW)
    return tip + np.array([0, 14 if along[1] > 0 else -14])


def draw_solid(sketch: Sketch) -> bytes:
    """VTK may crash, so this runs in a child process."""
    from PIL import Image, ImageDraw, ImageFont, PngImagePlugin

    design_space = sketch.design_space

    def placed(points: Array) -> Array:
        return (points - (design_space.low + design_space.high) / 2) / design_space.size

    shapes, sheet = list(_shapes(sketch, placed)), Image.new("RGB", (2 * PANE[0], 2 * PANE[1]))
    arrows, surface = (
        [replace(one, start=placed(one.start)) for one in sketch.arrows],
        Nearest(placed(design_space.surface)),
    )
    for index, view in enumerate(simplices.unit(np.array(VIEWS))):
        picture = _view(shapes, view, _numbers(surface, design_space.face_of[design_space.outer], view), arrows)
        sheet.paste(picture, (index % 2 * PANE[0], index // 2 * PANE[1]))
    pen = ImageDraw.Draw(sheet)
    for row, (role, colour) in enumerate(sketch.legend.items()):
        pen.rectangle((12, 12 + 26 * row, 30, 30 + 26 * row), colour)
        pen.text((38, 21 + 26 * row), role, "black", ImageFont.load_default(17), anchor="lm")
    image, about = io.BytesIO(), PngImagePlugin.PngInfo()
    about.add_text("Software", SOFTWARE)
    sheet.save(image, "PNG", pnginfo=about)
    return image.getvalue()
