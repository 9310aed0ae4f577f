"""design.png for a run on voxels, drawn with VTK alone: loading PyVista would add a quarter to a short run."""

from pathlib import Path
from typing import Any

import numpy as np
import vtkmodules.vtkRenderingOpenGL2 as opengl
from PIL import Image, ImageColor
from vtkmodules import vtkRenderingCore as rendering
from vtkmodules.util.numpy_support import numpy_to_vtk, numpy_to_vtkIdTypeArray, vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkPoints
from vtkmodules.vtkCommonDataModel import vtkCellArray, vtkPolyData
from vtkmodules.vtkFiltersCore import vtkPolyDataNormals
from vtkmodules.vtkFiltersSources import vtkOutlineSource

from lgf_fem.geometry.lattice import Lattice
from lgf_fem.geometry.surface import Surface
from lgf_fem.geometry.voxel_surface import at_nodes, contour
from lgf_fem.io.atomic import replacing
from lgf_fem.results.stored import open_fields
from lgf_fem.results.voxels import VoxelFields
from lgf_fem.view import look


def _actor(source: Any, colour: str) -> Any:
    mapper, actor = rendering.vtkPolyDataMapper(), rendering.vtkActor()
    mapper.SetInputConnection(source.GetOutputPort())
    actor.SetMapper(mapper)
    actor.GetProperty().SetColor(*np.divide(ImageColor.getrgb(colour), 255))
    return actor


def _body(surface: Surface) -> Any:
    points, triangles, data = vtkPoints(), vtkCellArray(), vtkPolyData()
    points.SetData(numpy_to_vtk(surface.points, deep=True))
    triangles.SetData(3, numpy_to_vtkIdTypeArray(surface.triangles.astype(np.int64).ravel(), deep=True))
    data.SetPoints(points)
    data.SetPolys(triangles)
    normals = vtkPolyDataNormals()
    normals.SetInputData(data)
    normals.ConsistencyOff()
    actor = _actor(normals, look.BODY_COLOUR)
    actor.GetProperty().SetSpecular(look.SPECULAR)
    actor.GetProperty().SetSpecularPower(100)
    return actor


def _outline(lattice: Lattice) -> Any:
    box = vtkOutlineSource()
    box.SetBounds(*np.transpose(lattice.bounds()).ravel())
    return _actor(box, look.EDGE_COLOUR)


def _render(actors: list[Any]) -> Image.Image:
    renderer, window = rendering.vtkRenderer(), rendering.vtkRenderWindow()
    renderer.SetBackground(1, 1, 1)
    for actor in actors:
        renderer.AddActor(actor)
    rendering.vtkLightKit().AddLightsToRenderer(renderer)
    smoothing = opengl.vtkSSAAPass()
    smoothing.SetDelegatePass(opengl.vtkRenderStepsPass())
    renderer.SetPass(smoothing)
    window.OffScreenRenderingOn()
    window.SetSize(*look.SIZE)
    window.SetMultiSamples(0)
    window.AddRenderer(renderer)
    renderer.GetActiveCamera().SetPosition(*look.CAMERA_DIRECTION)
    renderer.GetActiveCamera().SetViewUp(0, 0, 1)
    renderer.ResetCameraScreenSpace(look.FILLED_SHARE)
    shot = rendering.vtkWindowToImageFilter()
    shot.SetInput(window)
    shot.ReadFrontBufferOff()
    shot.Update()
    rows_upwards = vtk_to_numpy(shot.GetOutput().GetPointData().GetScalars()).reshape(*look.SIZE[::-1], 3)
    return Image.fromarray(rows_upwards[::-1])


def draw(folder: Path, name: str, output: Path) -> None:
    voxels = open_fields(folder)
    assert isinstance(voxels, VoxelFields)
    # VTK draws in single precision, which has no digits to spare for a distant origin.
    lattice = Lattice((0.0, 0.0, 0.0), voxels.lattice.spacing, voxels.lattice.counts)
    nodal = at_nodes(voxels.material())
    surface = contour(nodal, lattice, look.level(nodal, thin_walls="fill" in voxels.names))
    picture = _render([_outline(lattice), _body(surface)])
    with replacing(output) as file:
        picture.save(file, "PNG")
