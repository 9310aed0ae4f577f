"""Which files of a folder lgf wrote, and by which command. Nothing else is ever removed or replaced.

A command enters each name in the folder's manifest before it writes that file, so the manifest holds after a
kill at any moment. A file is ours if it is listed there and still bears its signature. A folder without a
manifest is judged by the signatures of its files together.
"""

import json
import os
import re
import tomllib
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Literal

from lgf_fem.core.errors import InputError
from lgf_fem.io.atomic import DRAFT, replacing
from lgf_fem.results.folder import LOCK
from lgf_fem.results.signatures import is_empty, is_plain_file, looks_ours

type Kind = Literal["run", "sweep", "comparison", "verification"]

MANIFEST = ".lgf-files.json"
CHECKPOINTS = ("checkpoint-before.npz", "checkpoint.npz")
PICTURES = ("design.png", "convergence.png", "traces.png", "estimates.png")
SERIES = "series"
REPORT = "report.html"
FORECASTS = "forecasts.npz"
VERIFIED = ("verify.json", "verify.vtu", "part.stl")
# What a part's surface is made from, beside the layout: by the shape stage, and by release 1b9b1c0.
SHAPE = "shape.npz"
GROWTH = "growth.npz"
# What the shape stage writes while it runs.
SHAPE_CHECKPOINTS = ("shape-checkpoint-before.npz", "shape-checkpoint.npz")
SHAPE_HISTORY = "shape-history.csv"
SHAPING = (*SHAPE_CHECKPOINTS, SHAPE_HISTORY)
STEP = "part.step"
PART = (*VERIFIED, STEP, SHAPE, GROWTH)
_DATA = ("result.vtu", "modes.vtu", "reduced.npz", "traces.csv", "estimates.csv", "series.pvd", SERIES, "history.csv")
# All that each command may write, in the order of removal: what marks a run as complete or resumable goes first.
FILES: dict[Kind, tuple[str, ...]] = {
    "run": ("summary.json", *CHECKPOINTS, *SHAPING, *PART, REPORT, *PICTURES, FORECASTS, *_DATA, "resolved.toml"),
    "sweep": ("sweep.csv", "sweep.png", "sweep.json"),
    "comparison": ("compare.csv", "compare.png", "forecasts.png"),
    "verification": (*PART, REPORT),
}
# The folders in which a sweep or a comparison keeps its runs.
_COMPARED = ("plain", "flow", "continuation")
_MEMBERS = {"sweep": re.compile(r"case-\d+"), "comparison": re.compile("|".join(_COMPARED))}
FRAME = re.compile(r"frame-(?P<solve>\d+)(-\d+\.vt[ui]|\.pvt[ui])")
# The lock file of results of format 1, which a killed run left behind.
_OLD_LOCK = ".lock"


@dataclass(frozen=True)
class Inventory:
    """What a folder holds of ours, at the time when it was taken."""

    folder: Path
    # None if it holds nothing of ours.
    kind: Kind | None = None
    # Files, `series`, and the members' folders.
    names: tuple[str, ...] = ()

    @classmethod
    def of(cls, folder: Path) -> "Inventory":
        if (listed := _read_manifest(folder)) is not None:
            kind, names = listed
            if present := [name for name in names if _still_ours(folder / name, kind)]:
                return cls(folder, kind, tuple(present))
        return _infer(folder)

    @property
    def members(self) -> list[str]:
        """The runs of a sweep or a comparison."""
        return [name for name in self.names if self.kind and name not in FILES[self.kind]]

    def files(self, names: Iterable[str] | None = None) -> list[Path]:
        """Our files, or those among `names`, with the frames and without the members' files."""
        chosen = set(self.names) if names is None else set(self.names).intersection(names)
        paths: list[Path] = []
        for name in FILES[self.kind] if self.kind else ():
            if name in chosen:
                paths += our_frames(self.folder) if name == SERIES else [self.folder / name]
        return paths

    def require_free(self, names: Iterable[str]) -> None:
        """Refuse to write under names that something of the user's has."""
        for name in names:
            path = self.folder / name
            if name == SERIES and is_plain_folder(path):
                ours = set(our_frames(self.folder) if name in self.names else ())
                in_the_way = [frame for frame in _frames(self.folder) if frame not in ours]
            else:
                in_the_way = [path] if os.path.lexists(path) and name not in self.names else []
            if in_the_way:
                raise InputError(
                    f"{in_the_way[0]}: a result would take its place, and it is not one that lgf wrote here. "
                    "Move it away, or choose another folder."
                )

    def enter(self, kind: Kind, names: Iterable[str]) -> None:
        """List what is about to be written."""
        content = {"kind": kind, "names": list(dict.fromkeys([*self.names, *names]))}
        with replacing(self.folder / MANIFEST, durable=True) as file:
            file.write(json.dumps(content).encode())

    def remove(self, names: Iterable[str]) -> None:
        """Remove those of `names` that are ours, and any drafts of a killed process."""
        names = list(names)
        for path in self.files(names):
            path.unlink(missing_ok=True)
        series = self.folder / SERIES
        for entry in entries(self.folder) + (entries(series) if SERIES in self.names else []):
            if DRAFT.fullmatch(entry.name):
                entry.unlink()
        if SERIES in names and SERIES in self.names:
            with suppress(OSError):
                series.rmdir()

    def clear(self) -> None:
        """Remove all that is ours, and the folder too unless the user keeps something in it."""
        for name in self.members:
            member = Inventory.of(self.folder / name)
            if member.kind in ("run", None):
                member.clear()
        self.remove(self.names)
        for name in (MANIFEST, LOCK):
            (self.folder / name).unlink(missing_ok=True)
        if self.kind is not None and is_empty(self.folder / _OLD_LOCK):
            (self.folder / _OLD_LOCK).unlink()
        with suppress(OSError):
            self.folder.rmdir()


def is_plain_folder(path: Path) -> bool:
    return path.is_dir() and not path.is_symlink()


def entries(folder: Path) -> list[Path]:
    return sorted(folder.iterdir()) if folder.is_dir() else []


def is_vacant(folder: Path) -> bool:
    """Whether a folder holds nothing but the bookkeeping of a command that left no result."""
    return all(entry.name in (LOCK, _OLD_LOCK, MANIFEST) or DRAFT.fullmatch(entry.name) for entry in entries(folder))


def _frames(folder: Path) -> list[Path]:
    return [entry for entry in entries(folder / SERIES) if FRAME.fullmatch(entry.name)]


def our_frames(folder: Path) -> list[Path]:
    return [frame for frame in _frames(folder) if looks_ours(frame) or is_empty(frame)]


def _read_manifest(folder: Path) -> tuple[Kind, list[str]] | None:
    """Results get passed around, so a manifest is trusted only with names that its command can have written."""
    if not is_plain_file(folder / MANIFEST):
        return None
    try:
        content = json.loads((folder / MANIFEST).read_bytes())
        kind, members = content["kind"], _MEMBERS.get(content["kind"])
        return kind, [name for name in content["names"] if name in FILES[kind] or (members and members.fullmatch(name))]
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        return None


def _still_ours(path: Path, kind: Kind) -> bool:
    if path.name == SERIES or path.name not in FILES[kind]:
        return is_plain_folder(path)
    # A crash of the machine can leave a file empty, and a checkpoint may be damaged in any way.
    return (
        looks_ours(path) or is_empty(path) or (path.name in (*CHECKPOINTS, *SHAPE_CHECKPOINTS) and is_plain_file(path))
    )


def _infer(folder: Path) -> Inventory:
    """For a folder without a manifest, such as a copy that left out the hidden files."""
    signed = {kind: [name for name in names if looks_ours(folder / name)] for kind, names in FILES.items()}
    if "sweep.json" in signed["sweep"]:
        cases = [f"case-{number:03}" for number in range(1, _count_cases(folder) + 1)]
        return Inventory(folder, "sweep", (*signed["sweep"], *_runs_among(folder, cases)))
    if "compare.csv" in signed["comparison"] or _is_unfinished_comparison(folder):
        return Inventory(folder, "comparison", (*signed["comparison"], *_runs_among(folder, list(_COMPARED))))
    # A part.stl or part.step beside results that have no manifest is the user's own export.
    names = [name for name in signed["run"] if name not in (*VERIFIED, STEP)]
    # Copies of a few results, or a study that is named resolved.toml, do not make a folder a run's.
    begun = "history.csv" in names or "summary.json" in names or is_empty(folder / _OLD_LOCK)
    if not (set(names) & set(CHECKPOINTS) or ("resolved.toml" in names and begun)):
        return Inventory(folder)
    names += [name for name in (*CHECKPOINTS, SERIES) if name not in names and _still_ours(folder / name, "run")]
    return Inventory(folder, "run", tuple(names))


def _count_cases(folder: Path) -> int:
    """As many as `sweep.json` says; if it is damaged, up to the last that is there."""
    numbers = [int(entry.name[5:]) for entry in entries(folder) if re.fullmatch(r"case-\d{3,5}", entry.name)]
    last = max(numbers, default=0)
    try:
        return min(last, prod(len(values) for _, values in json.loads((folder / "sweep.json").read_bytes())["over"]))
    except (ValueError, KeyError, TypeError):
        return last


def _runs_among(folder: Path, names: list[str]) -> list[str]:
    return [name for name in names if is_plain_folder(folder / name) and Inventory.of(folder / name).kind == "run"]


def _is_unfinished_comparison(folder: Path) -> bool:
    plain = folder / "plain"
    if (plain / MANIFEST).exists() or looks_ours(folder / "resolved.toml") or not _runs_among(folder, ["plain"]):
        return False
    try:
        return bool(tomllib.loads((plain / "resolved.toml").read_text("utf-8"))["flow"]["mode"] == "off")
    except (OSError, ValueError, KeyError, TypeError):
        return False
