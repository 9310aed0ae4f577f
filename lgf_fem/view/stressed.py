"""Pictures of a verified part: stress, and deflection enlarged. VTK may crash, so this runs in a child process."""

import io
from pathlib import Path
from typing import Any

import numpy as np
import pyvista
from matplotlib.colors import LinearSegmentedColormap
from PIL import Image

from lgf_fem.geometry.frame import Frame
from lgf_fem.view import look

# The largest deflection is drawn as this share of the part's size.
DEFLECTION_SHARE = 0.08
# Most of a part has little stress, and its shape shows best in a light colour.
STRESS_COLOURS = ["#c9d8e8", "#7fc4b0", "#f2d74e", "#f08a24", "#c81e1e"]


def _picture(bodies: list[tuple[Any, dict[str, Any]]], caption: str, flat: bool) -> bytes:
    """A solid is shown from above and from below."""
    plotter = pyvista.Plotter(off_screen=True, window_size=(1400, 660), shape=(1, 1 if flat else 2), border=False)
    shading = {"lighting": False} if flat else {"smooth_shading": True, "split_sharp_edges": True, "ambient": 0.25}
    bar = {"position_x": 0.15, "position_y": 0.04, "width": 0.7}
    labels = {"title": "", "color": "black", "above_label": "", "fmt": "%.4g", "label_font_size": 18}
    for view in range(1 if flat else 2):
        plotter.subplot(0, view)
        plotter.set_background("white")
        for body, style in bodies:
            has_bar = "scalars" in style and view == 0
            plotter.add_mesh(body, show_scalar_bar=has_bar, scalar_bar_args=bar | labels, **shading, **style)
        if flat:
            right, up = np.eye(3)[list(Frame.around(bodies[0][0].points, 2).axes)]
            plotter.view_vector(np.cross(right, up), viewup=up)
        else:
            plotter.view_vector(np.multiply(look.CAMERA_DIRECTION, 1 - 2 * view), viewup=(0, 0, 1))
        plotter.renderer.ResetCameraScreenSpace(0.7 if flat else 0.95)
        # The body moves up, and leaves space for the scale.
        plotter.camera.SetWindowCenter(0, -0.08)
        if view == 0:
            plotter.add_text(caption, color="black", font_size=12)
    image = io.BytesIO()
    Image.fromarray(np.asarray(plotter.screenshot())).save(image, "PNG")
    return image.getvalue()


def draw(path: Path, top: float | None) -> list[bytes]:
    """As PNG files. Stress above `top`, which is that of singular places, gets a colour of its own."""
    grid = pyvista.read(path)
    flat = grid.get_cell(0).dimension == 2
    # VTK draws in single precision, which has no digits to spare for a distant origin.
    grid.points = grid.points - grid.points.min(axis=0)
    surface = grid.extract_surface(algorithm="dataset_surface", nonlinear_subdivision=1)
    names = list(surface.point_data)
    if heat := [name for name in names if name.startswith("temperature")]:
        surface["shown"] = np.max([surface[name] for name in heat], axis=0)
        return [_picture([(surface, {"scalars": "shown", "cmap": "inferno"})], "Temperature", flat)]
    if "von_mises" not in names:
        surface["shown"] = np.linalg.norm(surface["vibration"], axis=1)
        return [_picture([(surface, {"scalars": "shown", "cmap": "viridis"})], "Motion in the lowest mode", flat)]
    limits = (0.0, top or float(surface["von_mises"].max()))
    caption = "Von Mises stress, the largest of all load cases" + "; violet is above the scale" * bool(top)
    scale = LinearSegmentedColormap.from_list("", STRESS_COLOURS)
    colours = pyvista.LookupTable(scale, scalar_range=limits, above_range_color="#5b21b6" if top else None)
    stress = _picture([(surface, {"scalars": "von_mises", "cmap": colours})], caption, flat)
    lengths = {name: np.linalg.norm(surface[name], axis=1) for name in names if name.startswith("displacement")}
    worst = max(lengths, key=lambda name: lengths[name].max())
    factor = float(f"{DEFLECTION_SHARE * grid.length / (lengths[worst].max() or 1.0):.2g}")
    moved = surface.warp_by_vector(worst, factor)
    moved["shown"] = lengths[worst]
    bodies = [(moved, {"scalars": "shown", "cmap": "viridis"})]
    if (undeformed := surface.extract_feature_edges(50, non_manifold_edges=False, manifold_edges=False)).n_points:
        bodies.append((undeformed, {"color": look.EDGE_COLOUR}))
    caption = f"Deflection, drawn {factor:g} times" + ", in the case that moves most" * (len(lengths) > 1)
    return [stress, _picture(bodies, caption, flat)]
