"""Checkpoints: a zip of plain arrays and one JSON tree. Nothing in it is pickled, and each member has a CRC.

Every NumPy array in a run's state has one entry for each owned variable along its last axis. It is stored
in the order of the variables' ids, so a checkpoint fits any number of ranks.
"""

import json
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

import numpy as np

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array, Indices, Ranks
from lgf_fem.core.streaming import Ordering
from lgf_fem.io.atomic import replacing
from lgf_fem.optim.flow.path import ReducedPath
from lgf_fem.optim.serialization import flatten, rebuild, storable
from lgf_fem.optim.state import State
from lgf_fem.results import archive, migration
from lgf_fem.results.inventory import CHECKPOINTS

# The names of the checkpoint before the newest, and of the newest.
type Names = tuple[str, str]


class AllDamaged(InputError):
    """There are checkpoints, but none is whole."""


@storable
@dataclass(frozen=True)
class Provenance:
    """What a run was made from, beside the values of its settings."""

    # The name and the checksum of each further file that was read with the mesh.
    side_files: list[list[str]]
    # An inversion's regions, in the order of its unknowns.
    regions: list[str]


@storable
@dataclass
class Progress:
    """All that a run needs to go on."""

    # The settings that a resumed study must share, by dotted key; and those among them that the study left out.
    settings: dict[str, Any]
    defaults: dict[str, Any]
    state: State
    path: ReducedPath
    frames: list[int]
    seconds: float = 0.0
    # None if it is not known.
    provenance: Provenance | None = None
    # The text of each note so far, and its severity.
    notes: dict[str, str] = field(default_factory=dict)


def save(
    folder: Path, progress: Progress, ids: Indices, ranks: Ranks, names: Names = CHECKPOINTS, *, keep_newest: bool
) -> None:
    """With `keep_newest`, the checkpoint that this one follows stays as the one before."""
    before, newest = (folder / name for name in names)
    tree, arrays = flatten(progress)
    text = json.dumps({"format": migration.CHECKPOINT_FORMAT, "progress": tree}).encode()

    @contextmanager
    def opened() -> Iterator[IO[bytes]]:
        with replacing(newest, durable=True) as file:
            yield file
            if keep_newest and newest.exists():
                newest.replace(before)

    distributed = {f"array{k}": array for k, array in enumerate(arrays)} | {"ids": ids}
    archive.write(opened, {"tree": np.frombuffer(text, dtype=np.uint8)}, distributed, Ordering(ids, ranks))


@dataclass(frozen=True)
class Checkpoint:
    """A checkpoint that was found whole. Its arrays stay in the file, from which each rank takes its own entries."""

    path: Path
    tree: Any
    variables: int
    # Whether the variables' ids are 0, 1, 2 and so on.
    consecutive: bool
    # Newer checkpoints that could not be read.
    damaged: list[str]

    @property
    def settings(self) -> dict[str, Any]:
        return rebuild(self.tree["fields"]["settings"])

    @property
    def defaults(self) -> dict[str, Any]:
        return rebuild(self.tree["fields"]["defaults"])

    @property
    def provenance(self) -> Provenance | None:
        return rebuild(self.tree["fields"]["provenance"])

    @property
    def level(self) -> int:
        return int(self.tree["fields"]["state"]["fields"]["continuation"]["fields"]["level"])

    def progress(self, ids: Indices) -> Progress:
        """For the rank that owns the variables `ids`. Building the model has imported the classes of its state."""
        return rebuild(self.tree, migration.checkpoint_arrays(self.tree, self.arrays(ids)))

    def arrays(self, ids: Indices) -> list[Array]:
        with zipfile.ZipFile(self.path) as file:
            mine = ids if self.consecutive else np.searchsorted(np.concatenate([*archive.pieces(file, "ids")]), ids)
            return [archive.take(archive.pieces(file, f"array{k}"), mine) for k in range(len(file.namelist()) - 2)]


def load(folder: Path, names: Names = CHECKPOINTS) -> Checkpoint | None:
    """The newest checkpoint that is whole, or None if the run ended before it wrote any."""
    damaged: list[str] = []
    for name in reversed(names):
        if not (folder / name).exists():
            continue
        try:
            with np.load(folder / name, allow_pickle=False) as file:
                content = json.loads(file["tree"].tobytes())
                if content["format"] > migration.CHECKPOINT_FORMAT:
                    raise InputError(f"{folder / name}: a newer lgf_fem wrote this checkpoint. Upgrade to resume it.")
                counts, lasts = zip(*((len(ids), ids[-1]) for ids in archive.pieces(file.zip, "ids")), strict=True)
            tree = migration.checkpoint(content)
            stored = Checkpoint(folder / name, tree, sum(counts), lasts[-1] == sum(counts) - 1, damaged)
            # This reads every array to its end, and so tests its checksum.
            stored.arrays(np.array(lasts[-1:]))
        except InputError:
            raise
        except Exception:  # damage shows as an error of zip, zlib, NumPy or JSON
            damaged.append(name)
        else:
            return stored
    if damaged:
        raise AllDamaged(f"{folder}: every checkpoint is damaged. Start again with --force.")
    return None
