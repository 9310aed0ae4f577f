"""The folder of a sweep or a comparison: some runs, each in a folder of its own, and tables on them.

Under --force the new runs go into `replacement-N` inside the folder, which --resume continues after an
interruption. The earlier results give way only when those runs are over.
"""

import os
import re
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from lgf_fem.core.errors import InputError, SolveError
from lgf_fem.core.ranks import Ranks
from lgf_fem.results.destination import Destination
from lgf_fem.results.folder import FolderLock
from lgf_fem.results.inventory import FILES, MANIFEST, Inventory, Kind, entries, is_plain_folder
from lgf_fem.study.config.inputs import named_files, outputs, require_apart
from lgf_fem.study.config.settings import Study

# What shows the runs together, and is out of date as soon as one of them changes.
_TABLES = {"sweep": ("sweep.csv", "sweep.png"), "comparison": FILES["comparison"]}
_REPLACEMENT = re.compile(r"replacement-(\d+)")
# One of these files marks a replacement. It is waiting while the earlier results are there, and moving once they are
# gone. The files are not hidden, so that a copy of the folder has them too.
_WAITING = "lgf-waiting"
_MOVING = "lgf-moving"


class Inconclusive(SolveError):
    """The runs have solved, and are worth keeping, but no table can be made of them."""


@dataclass(frozen=True)
class RunGroup:
    """Its methods that touch files are for rank 0."""

    kind: Kind
    # Where the results belong, and where they are being written.
    home: Path
    folder: Path
    resume: bool
    # Whether `folder` held nothing of ours before this command.
    is_new: bool

    @property
    def replaces(self) -> bool:
        return self.folder != self.home

    def member(self, name: str) -> Destination:
        def drop_tables() -> None:
            # `_begin` has made sure that these names are ours.
            for table in _TABLES[self.kind]:
                (self.folder / table).unlink(missing_ok=True)

        return Destination(self.folder / name, self.resume, not self.resume, drop_tables)

    def settle(self, failed: Collection[str] = ()) -> Path | None:
        """Let the new results take the place of the earlier ones.

        Earlier runs whose successors have `failed` are set aside, in the folder that is returned.
        """
        if not self.replaces:
            return None
        earlier = Inventory.of(self.home)
        aside = None
        for name in earlier.members:
            # Refuses if somebody is continuing this run by itself.
            FolderLock(self.home / name).close()
        earlier.enter(self.kind, [])
        earlier.remove(_TABLES[self.kind])
        for name in earlier.members:
            run = Inventory.of(self.home / name)
            if run.kind == "run" and name in failed:
                aside = aside or _unused(self.home, "earlier")
                _set_aside(run, aside / name)
            if run.kind in ("run", None):
                run.clear()
        earlier.remove(FILES[self.kind])
        for other in _replacements(self.home):
            if other != self.folder:
                _discard(other)
        (self.folder / _WAITING).rename(self.folder / _MOVING)
        _move_in(self.folder, self.home)
        return aside


@contextmanager
def claimed_group(
    kind: Kind,
    studies: dict[str, Study],
    source: Path,
    destination: Destination,
    ranks: Ranks,
    admit: Callable[[RunGroup], None] = lambda group: None,
) -> Iterator[RunGroup]:
    """Hold a folder for the runs of `studies`, which are named by their folders.

    `admit` may refuse the group, on rank 0 and before its runs are listed as ours.
    """
    with destination.claimed(ranks):
        group = ranks.on_root(lambda: _begin(kind, studies, source, destination, admit))
        try:
            yield group
        except (InputError, SolveError) as error:
            if ranks.rank == 0 and group.is_new and not isinstance(error, Inconclusive):
                _give_up(group)
            raise


def _begin(
    kind: Kind, studies: dict[str, Study], source: Path, destination: Destination, admit: Callable[[RunGroup], None]
) -> RunGroup:
    home = destination.folder
    for replacement in _replacements(home):
        if (replacement / _MOVING).exists():
            _move_in(replacement, home)
    earlier, waiting = destination.inspect(kind), _replacements(home)
    earlier.require_free(FILES[kind])
    for name, study in studies.items():
        if os.path.lexists(home / name):
            _require_free(earlier, name, study)
    if destination.resume:
        folder = waiting[-1] if waiting else home
    else:
        folder = _unused(home, "replacement") if earlier.kind or waiting else home
    if folder != home:
        inputs = [source, *(path for study in studies.values() for path in named_files(study))]
        doomed = [earlier, *(Inventory.of(other) for other in waiting if other != folder)]
        doomed += [Inventory.of(whole.folder / name) for whole in doomed for name in whole.members]
        require_apart(inputs, (path for one in doomed for path in one.files()))
        folder.mkdir(exist_ok=True)
        (folder / _WAITING).touch()
    found = Inventory.of(folder)
    group = RunGroup(kind, home, folder, destination.resume, is_new=found.kind is None)
    admit(group)
    found.enter(kind, [*FILES[kind], *studies])
    return group


def _require_free(earlier: Inventory, name: str, study: Study) -> None:
    """A member's folder may hold other files, but no other results and nothing under the names of ours."""
    found = Inventory.of(earlier.folder / name)
    is_member = found.kind == "run" and name in earlier.members
    if not is_plain_folder(found.folder) or not (is_member or found.kind is None):
        Inventory(earlier.folder).require_free([name])
    found.require_free(outputs(study))


def _give_up(group: RunGroup) -> None:
    """Leave the folder as it was found, unless there is a result that replaces nothing."""
    with suppress(OSError):
        written = Inventory.of(group.folder)
        if group.replaces:
            _discard(group.folder)
        elif not any(Inventory.of(group.folder / name).kind for name in written.members):
            written.remove(written.names)
            (group.folder / MANIFEST).unlink()


def _set_aside(run: Inventory, folder: Path) -> None:
    """The user's own files stay where they are, since the study may read them."""
    folder.mkdir(parents=True)
    Inventory(folder).enter("run", run.names)
    for path in run.files():
        goal = folder / path.relative_to(run.folder)
        goal.parent.mkdir(exist_ok=True)
        path.rename(goal)


def _unused(home: Path, stem: str) -> Path:
    """A numbered name beyond all that are in use."""
    numbers = [int(found[1]) for entry in entries(home) if (found := re.fullmatch(rf"{stem}-(\d+)", entry.name))]
    return home / f"{stem}-{max(numbers, default=0) + 1}"


def _replacements(home: Path) -> list[Path]:
    """The oldest first."""
    named = [entry for entry in entries(home) if _REPLACEMENT.fullmatch(entry.name) and is_plain_folder(entry)]
    marked = [entry for entry in named if (entry / _WAITING).exists() or (entry / _MOVING).exists()]
    return sorted(marked, key=lambda entry: (len(entry.name), entry.name))


def _discard(replacement: Path) -> None:
    Inventory.of(replacement).clear()
    (replacement / _WAITING).unlink()
    with suppress(OSError):
        replacement.rmdir()


def _move_in(source: Path, target: Path) -> None:
    """Move a folder's entries up, merging with folders that the user has kept files in.

    The manifest goes first, so the move can be taken up again after a kill.
    """
    for entry in sorted(entries(source), key=lambda entry: entry.name != MANIFEST):
        goal = target / entry.name
        if is_plain_folder(entry) and is_plain_folder(goal):
            _move_in(entry, goal)
        elif entry.name == MANIFEST or (entry.name != _MOVING and not os.path.lexists(goal)):
            entry.replace(goal)
    (source / _MOVING).unlink(missing_ok=True)
    with suppress(OSError):
        source.rmdir()
