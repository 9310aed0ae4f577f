"""Pictures with PyVista: a window, a PNG or an animation. `pictures` runs this in a child process."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyvista
from PIL import Image

from lgf_fem.geometry.frame import Frame
from lgf_fem.geometry.lattice import Lattice
from lgf_fem.geometry.voxel_surface import at_nodes, contour
from lgf_fem.io.atomic import replacing
from lgf_fem.results.stored import open_fields
from lgf_fem.view import look

SCALAR_BAR = {"vertical": True, "position_x": 0.89, "position_y": 0.2, "height": 0.6, "width": 0.06, "color": "black"}


def _mesh_body(grid: Any) -> tuple[Any, Any]:
    """The edges of the design space, and the design's surface."""
    edges = grid.extract_surface(algorithm="dataset_surface").extract_feature_edges(40)
    smooth = grid.cell_data_to_point_data()
    body = smooth.clip_scalar(scalars="density", value=look.level(smooth["density"]), invert=False)
    return edges, body.extract_surface(algorithm="dataset_surface")


def _voxel_body(image: Any) -> tuple[Any, Any]:
    lattice = Lattice(image.origin, image.spacing, tuple(count - 1 for count in image.dimensions))
    nodal = at_nodes(np.asarray(image["density"]).reshape(lattice.counts[::-1]))
    body = contour(nodal, lattice, look.level(nodal))
    return image.outline(), pyvista.PolyData.from_regular_faces(body.points, body.triangles)


def _moved(grid: Any, shift: Any) -> Any:
    if isinstance(grid, pyvista.ImageData):
        grid.origin = grid.origin + shift
    else:
        grid.points = grid.points + shift
    return grid


def _add_field(plotter: Any, grid: Any, name: str, limits: tuple[float, float] | None = None) -> None:
    solid = grid.get_cell(0).dimension == 3
    if solid and name == "density":
        edges, body = _voxel_body(grid) if isinstance(grid, pyvista.ImageData) else _mesh_body(grid)
        plotter.add_mesh(edges, color=look.EDGE_COLOUR, name="edges")
        shading = {"smooth_shading": True, "split_sharp_edges": True, "specular": look.SPECULAR}
        plotter.add_mesh(body, color=look.BODY_COLOUR, name="body", **shading)
        return
    # Shading shows a body's shape, but would falsify the colours of a plane.
    style = {"lighting": solid, "line_width": 12, "scalar_bar_args": SCALAR_BAR | {"title": f"{name}\n"}}
    if solid and "density" in grid.cell_data:
        grid = grid.threshold(min(0.5, float(grid["density"].max())), scalars="density")
    elif solid and name in grid.cell_data:
        plotter.add_mesh(grid.outline(), color=look.EDGE_COLOUR, name="edges")
        grid, style["lighting"] = grid.slice_orthogonal(), False
    if name == "density":
        plotter.add_mesh(grid, scalars=name, cmap="Greys", clim=(0, 1), name="body", show_scalar_bar=False, **style)
    else:
        plotter.add_mesh(grid, scalars=name, cmap="viridis", clim=limits, name="body", **style)


def draw(folder: Path, name: str, output: Path | None) -> None:
    grid = open_fields(folder).to_pyvista(name)
    # VTK draws in single precision, which has no digits to spare for a distant origin.
    shift = -np.array(grid.bounds[::2])
    grid = _moved(grid, shift)
    plotter = pyvista.Plotter(off_screen=output is not None, window_size=look.SIZE)
    plotter.set_background("white")
    _add_field(plotter, grid, name)
    if grid.get_cell(0).dimension == 3:
        plotter.view_vector(look.CAMERA_DIRECTION, viewup=(0, 0, 1))
    else:
        right, *others = Frame.around(grid.points, grid.get_cell(0).dimension).axes
        up = np.eye(3)[others[0] if others else (right + 1) % 3]
        plotter.view_vector(np.cross(np.eye(3)[right], up), viewup=up)
    plotter.renderer.ResetCameraScreenSpace(look.FILLED_SHARE if name == "density" else 0.75)
    if output is None:
        plotter.show(title=str(folder))
    elif output.suffix.lower() == ".gif":
        first, *later = _frames(plotter, folder / "series.pvd", shift, name, grid.get_data_range(name))
        with replacing(output) as file:
            first.save(file, "GIF", save_all=True, append_images=later, duration=[150] * len(later) + [1500], loop=0)
    else:
        plotter.enable_anti_aliasing("ssaa")
        with replacing(output) as file:
            Image.fromarray(np.asarray(plotter.screenshot())).save(file, "PNG")


def _frames(plotter: Any, path: Path, shift: Any, name: str, limits: tuple[float, float]) -> Iterator[Image.Image]:
    camera, series = plotter.camera.copy(), pyvista.get_reader(path)
    for solve in series.time_values:
        series.set_active_time_value(solve)
        frame = _moved(series.read()[0], shift)
        _add_field(plotter, frame if isinstance(frame, pyvista.ImageData) else frame.clean(), name, limits)
        plotter.add_text(f"solve {solve:.0f}", color="black", font_size=12, name="caption")
        plotter.camera = camera.copy()
        plotter.render()
        yield Image.fromarray(plotter.screenshot())
