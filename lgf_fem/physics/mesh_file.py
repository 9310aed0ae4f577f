"""Holds a study against its mesh file: what the file settles, and what it has that the study does not model."""

import json
from dataclasses import replace

import numpy as np

from lgf_fem.core.errors import InputError, within
from lgf_fem.core.notes import Note, Notes
from lgf_fem.core.settings import Section
from lgf_fem.geometry.omissions import ALL_OMITTED, Omission, Omitted
from lgf_fem.geometry.serial_mesh import MeshSource
from lgf_fem.geometry.settings import MeshSettings
from lgf_fem.physics.settings import Structure

# Where the file has several values, the key of `problem.material` by which a study must choose one.
_AMBIGUOUS = {"thicknesses": "thickness", "planes": "plane"}


def is_elastic(problem: Section) -> bool:
    return isinstance(problem, Structure) and not problem.is_thermal


def with_section[Settings: Section](problem: Settings, source: MeshSource) -> Settings:
    """With the file's thickness, and its plane stress or plane strain, where the study states none."""
    if not isinstance(problem, Structure):
        return problem
    in_file = {"thickness": source.thickness, "plane": None if problem.is_thermal else source.plane}
    taken = {key: value for key, value in in_file.items() if value and key not in problem.material.model_fields_set}
    return problem.model_copy(update={"material": problem.material.model_copy(update=taken)})


def review(mesh: MeshSettings, problem: Section, source: MeshSource) -> None:
    """Refuse a file that has more than the study accepts. Add to its notes where the two differ."""
    omissions = _that_matter(problem, source)
    _require_accepted(mesh, problem, omissions)
    source.notes += [Note.warning(one.text) for one in omissions]
    if isinstance(problem, Structure):
        source.notes += _notes_on_section(problem, source)


def settled[Settings: Structure](mesh: MeshSettings, problem: Settings) -> tuple[Settings, list[Note]]:
    """For an analysis without a run: the study as its mesh file completes it, and the notes on that file."""
    from lgf_fem.io.sources import read_mesh

    if mesh.file is None or mesh.is_solid:
        return problem, []
    with within("mesh.file"):
        source = read_mesh(mesh, lambda serial: review(mesh, problem, serial.source)).source
    return with_section(problem, source), source.notes


def _that_matter(problem: Section, source: MeshSource) -> list[Omission]:
    found = [one for one in source.omissions if is_elastic(problem) or not one.only_in_elasticity]
    # Bodies that are tied or in contact touch, so to accept the one is to accept the other.
    joint: Omitted = next((one.name for one in found if one.name in ("ties", "contacts")), "seams")
    return list(dict.fromkeys(replace(one, name=joint) if one.name == "seams" else one for one in found))


def _require_accepted(mesh: MeshSettings, problem: Section, omissions: list[Omission]) -> None:
    accepted, found = set(mesh.ignore or []), {one.name for one in omissions}
    stated = problem.material.model_fields_set if isinstance(problem, Structure) else _AMBIGUOUS.values()
    open_keys = [f"problem.material.{key}" for name, key in _AMBIGUOUS.items() if name in found and key not in stated]
    choose = f"Say which to use, with {' and '.join(open_keys)}." if open_keys else ""
    if refused := [f"{one.text} ({one.name})" for one in omissions if one.name not in accepted]:
        line = f"ignore = {json.dumps([name for name in ALL_OMITTED if name in found | accepted])}"
        advice = f"To solve it without all that, add this line to [mesh]: {line}"
        raise InputError(" ".join(filter(None, ["it has what is not modelled here.", *refused, choose, advice])))
    if open_keys:
        raise InputError(" ".join([*(one.text for one in omissions if one.name in _AMBIGUOUS), choose]))


def _notes_on_section(problem: Structure, source: MeshSource) -> list[Note]:
    material, notes = problem.material, Notes()
    if source.thickness and "thickness" not in material.model_fields_set:
        notes.info(f"The thickness is the mesh file's: {source.thickness:g}.")
    elif source.thickness and not np.isclose(source.thickness, material.thickness, atol=0):
        notes.warn(
            f"The mesh file's section is {source.thickness:g} thick, but problem.material.thickness is "
            f"{material.thickness:g}, and that is used."
        )
    is_same_plane = problem.is_thermal or source.plane in (None, material.plane)
    if not is_same_plane and "plane" not in material.model_fields_set:
        notes.info(f"The study is in plane {source.plane}, as the mesh file's elements are.")
    elif not is_same_plane:
        notes.warn(
            f"The mesh file's elements are for plane {source.plane}, but problem.material.plane is "
            f"'{material.plane}', and that is used. Set plane = '{source.plane}' to follow the file."
        )
    return notes
