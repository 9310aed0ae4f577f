"""Arrays from an HDF5 file, taken only if they lie in that file and fit its size."""

from math import prod
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from lgf_fem.core.errors import InputError
from lgf_fem.io.meshes.files import LinkedFiles
from lgf_fem.io.text import decode


def open_file(path: Path) -> h5py.File:
    try:
        return h5py.File(path, "r", locking=False)
    except OSError:
        raise InputError(f"{path.name} is not an HDF5 file, or is cut off or damaged. Export it again.") from None


def member(group: h5py.Group, name: str, hops: int = 8) -> Any:
    """The group or dataset of this name, without following a link into another file."""
    found = group.file if name.startswith("/") else group
    for step in filter(None, name.split("/")):
        link = found.get(step, getlink=True)
        if link is None or not hops:
            raise InputError(f"{Path(group.file.filename).name} holds no {name}. Export the mesh again.")
        if isinstance(link, h5py.ExternalLink):
            raise InputError(f"{name} is a link to another file, which is not followed. Write the data itself.")
        found = member(found, link.path, hops - 1) if isinstance(link, h5py.SoftLink) else found[step]
    return found


def array(group: h5py.Group, name: str, files: LinkedFiles) -> NDArray[Any]:
    dataset = member(group, name)
    if dataset.is_virtual or dataset.external:
        raise InputError(f"the dataset {name} is kept in other files, which are not read. Write the data itself.")
    # Small numbers are widened to 8 bytes, and one chunk is unpacked whole.
    entries = max(prod(dataset.shape), prod(dataset.chunks or ()))
    files.spend(entries * max(dataset.dtype.itemsize, 8), f"the dataset {name}")
    if dataset.dtype.base.kind not in "biufS":
        raise InputError(f"the dataset {name} does not hold numbers. Export the mesh again.")
    return np.asarray(dataset[()])


def text(value: Any) -> str:
    """A name that is stored as a string, or as an array of characters, and padded."""
    if isinstance(value, str):
        return value.strip()
    return decode(np.asarray(value).tobytes().partition(b"\0")[0]).strip()
