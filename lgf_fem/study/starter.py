"""`lgf new part.step`: a study for that file which runs as it is, and which its owner then corrects."""

import json
import os
from pathlib import Path

import numpy as np

from lgf_fem.core.errors import InputError
from lgf_fem.geometry import sources
from lgf_fem.geometry.room import Room, listing
from lgf_fem.geometry.room.listing import Measured
from lgf_fem.geometry.settings import MeshSettings

_STUDY = """\
# The stiffest aluminium part of a given volume. Millimetres, newtons and tonnes, and so megapascals.
# The support and the load are guesses. `lgf check` lists and draws the faces, so that you can put them right.

[mesh]
file = {file}
# {size_key} = {size:g}    # without it, a size is chosen

[problem]
kind = "topology"
volume_fraction = 0.3
material = {{ young = 70000.0, poisson = 0.33, density = 2.7e-9 }}
{kept}
[[problem.supports]]
where = {{ face = {held} }}    # {held_about}

[[problem.loads]]
where = {{ face = {loaded} }}    # {loaded_about}
force = {force}
"""


def _about(room: Room, one: Measured) -> str:
    kind = "a bore" if one.is_bore else "a round face" if one.cylinder else f"a {one.face.kind} face"
    return f"{kind} around ({room.frame.spell(one.centre, 1e-3 * room.size)})"


def _guess(room: Room, faces: list[Measured]) -> tuple[Measured, Measured]:
    """The two that are furthest apart; of the bores, if there are several."""
    bores = [one for one in faces if one.is_bore and one.area > 1e-3 * room.size ** (room.dimension - 1)]
    centres = np.array([one.centre for one in bores]).reshape(-1, room.dimension)
    among = bores if len(bores) > 1 and np.ptp(centres, axis=0).max() > room.size / 3 else faces
    held, loaded = max(
        ((one, other) for one in among for other in among if one is not other and one.area >= other.area),
        key=lambda pair: float(np.linalg.norm(pair[0].centre - pair[1].centre)),
    )
    return held, loaded


def write_starter(part: Path) -> Path:
    """Into the present folder."""
    study = Path(f"{part.stem}.toml")
    if os.path.lexists(study):
        raise InputError(f"{study} exists already. Move it, or run this in another folder.")
    room = sources.room_of(MeshSettings.model_construct(file=str(part)), key=None)
    faces = [one for one in listing.measure(room, 200) if not one.inner]
    if len(faces) < 2:
        raise InputError(f"{part}: it has a single smooth face, so write its study with regions by coordinates.")
    held, loaded = _guess(room, faces)
    force = np.zeros(3)
    across = np.abs(loaded.centre - held.centre) + (room.size * np.abs(loaded.cylinder.axis) if loaded.cylinder else 0)
    force[room.frame.axes[room.dimension - 1 - int(across[::-1].argmin())]] = -1000.0
    solid = room.dimension == 3
    size = float(f"{(room.volume / (sources.VOXELS if solid else sources.CUBES[1])) ** (1 / room.dimension):.2g}")
    kept = f"solid = {{ around = {{ face = {loaded.face.number} }}, depth = {2 * size:g} }}    # keeps the loaded face\n"
    text = _STUDY.format(
        file=json.dumps(part.as_posix(), ensure_ascii=False),
        size_key="voxel_size" if solid else "cell_size",
        size=size,
        kept=kept * (2 * size * loaded.area < 0.1 * room.volume),
        held=held.face.number,
        held_about=_about(room, held),
        loaded=loaded.face.number,
        loaded_about=_about(room, loaded),
        force=force.tolist(),
    )
    with study.open("x", encoding="utf-8") as file:
        file.write(text)
    return study
