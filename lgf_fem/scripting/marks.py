"""Cells that a script marks in DOLFINx's ways: by their indices, or by a function of the coordinates."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Mask

if TYPE_CHECKING:
    from lgf_fem.problems.user_model.mesh_copy import MeshCopy


def marks_cells(region: Any) -> bool:
    """Whether it is no region of a study. A number is a cell here, since a DOLFINx mesh has no groups."""
    is_list = isinstance(region, list | tuple) and all(isinstance(one, int | np.integer) for one in region)
    return is_list or not isinstance(region, Mapping | list | tuple | None)


def marked_cells(region: Any, mesh_copy: "MeshCopy", key: str) -> Mask:
    """A mask of all cells by id, from indices, a mask of the rank's cells, or a function that gives one."""
    count = len(mesh_copy.cell_ids)
    given = np.asarray(region(mesh_copy.points.mean(axis=1).T) if callable(region) else region)
    is_numbers = given.ndim == 1 and (given.dtype.kind in "iu" or not given.size)
    if is_numbers and len(given) == count > 2 and np.isin(given, (0, 1)).all():
        given = given > 0
    elif is_numbers and not callable(region) and np.all((given >= 0) & (given < count)):
        given = np.isin(np.arange(count), given)
    if mesh_copy.ranks.any(given.dtype != bool or given.shape != (count,)):
        raise InputError(
            f"{key}: give the indices of local cells, such as cell_tags.find(1), each below the rank's number of "
            "cells; or a function that returns a bool for each point."
        )
    whole = mesh_copy.whole(given)
    if not whole.any():
        raise InputError(f"{key}: this marks no cell. A function is given the cells' centres.")
    return whole
