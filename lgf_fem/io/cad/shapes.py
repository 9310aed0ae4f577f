"""The parts and measures of OpenCASCADE's shapes."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from OCP.Bnd import Bnd_Box
from OCP.BRep import BRep_Builder
from OCP.BRepBndLib import BRepBndLib
from OCP.BRepGProp import BRepGProp
from OCP.collections import IndexedMap_TopoDS_Shape_TopTools_ShapeMapHasher as ShapeSet
from OCP.GProp import GProp_GProps
from OCP.TopAbs import TopAbs_FACE, TopAbs_SOLID
from OCP.TopExp import TopExp
from OCP.TopoDS import TopoDS_Compound, TopoDS_Iterator, TopoDS_Shape

from lgf_fem.core.ranks import Array


class ByShape[T]:
    """A dictionary whose keys are placed shapes, whichever way they face."""

    def __init__(self) -> None:
        self._shapes, self._values = ShapeSet(), dict[int, T]()

    def __setitem__(self, shape: TopoDS_Shape, value: T) -> None:
        self._values[self._shapes.Add(shape)] = value

    def __contains__(self, shape: TopoDS_Shape) -> bool:
        return bool(self._shapes.Contains(shape))

    def get(self, shape: TopoDS_Shape, default: T) -> T:
        return self._values.get(self._shapes.FindIndex(shape), default)


def parts_of(shape: TopoDS_Shape, kind: Any) -> list[TopoDS_Shape]:
    """Each once, in the order in which Gmsh numbers them."""
    found = ShapeSet()
    TopExp.MapShapes_s(shape, kind, found)
    return [found.FindKey(number) for number in range(1, found.Extent() + 1)]


def faces_of(shape: TopoDS_Shape) -> list[TopoDS_Shape]:
    return parts_of(shape, TopAbs_FACE)


def solids_of(shape: TopoDS_Shape) -> list[TopoDS_Shape]:
    return parts_of(shape, TopAbs_SOLID)


def compound(shapes: Iterable[TopoDS_Shape]) -> TopoDS_Shape:
    whole, builder = TopoDS_Compound(), BRep_Builder()
    builder.MakeCompound(whole)
    for shape in shapes:
        builder.Add(whole, shape)
    return whole


def bounds(shape: TopoDS_Shape) -> Array:
    """The lowest and the highest corner."""
    box = Bnd_Box()
    BRepBndLib.Add_s(shape, box, False)
    return np.array([box.CornerMin().Coord(), box.CornerMax().Coord()])


def moments(shape: TopoDS_Shape) -> GProp_GProps:
    """Of its faces."""
    found = GProp_GProps()
    BRepGProp.SurfaceProperties_s(shape, found)
    return found


def children_of(shape: TopoDS_Shape) -> Iterator[TopoDS_Shape]:
    children = TopoDS_Iterator(shape)
    while children.More():
        yield children.Value()
        children.Next()
