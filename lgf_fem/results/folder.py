"""How a folder is held for one command, and how files get there whole or not at all."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Self

import filelock

from lgf_fem.core.errors import InputError
from lgf_fem.io.atomic import draft_in, replacing

LOCK = ".lgf-lock"
# A launcher returns before the ranks that it has killed are gone, so their lock may still be held for a moment.
LOCK_WAIT_SECONDS = 2.0


class Drafts:
    """Files of one folder that take their places together, once all are whole. Any that do not are removed."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._paths: dict[str, Path] = {}

    @property
    def names(self) -> list[str]:
        return list(self._paths)

    def of(self, name: str) -> Path:
        """Where to write the file that is to have this name."""
        return self._paths.setdefault(name, draft_in(self.folder))

    def put_in_place(self) -> None:
        """In the order in which they were asked for."""
        for name, path in self._paths.items():
            path.replace(self.folder / name)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        for name, path in self._paths.items():
            path.unlink(missing_ok=True)
            if isinstance(error, OSError) and error.filename == str(path):
                error.filename = str(self.folder / name)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode())


def same_file(one: Path, other: Path) -> bool:
    """Whether both exist and are one file, by any kind of link."""
    try:
        return one.samefile(other)
    except (OSError, ValueError):
        return False


class FolderLock:
    """Holds a folder for one command. The system drops the lock when the process ends, however it ends."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.created = [path for path in (folder, *folder.parents) if not os.path.lexists(path)]
        # A soft lock would outlive a killed run, and keep that from being resumed.
        self.lock = filelock.FileLock(folder / LOCK, thread_local=False, fallback_to_soft=False)
        try:
            self.lock.acquire(LOCK_WAIT_SECONDS)
        except filelock.Timeout:
            raise InputError(f"{folder}: another run is using this folder. Choose another with -o.") from None
        except OSError as error:
            # Only an error of opening names a file. Cluster file systems refuse the lock itself with many codes,
            # and a run must still work there.
            if error.filename is not None:
                advice = "Choose a folder with -o."
                raise InputError(f"{folder}: results cannot go here: {error.strerror}. {advice}") from None

    def close(self) -> None:
        """A folder that was made for a run which wrote nothing is removed again."""
        with suppress(OSError):
            (self.folder / LOCK).unlink()
            for path in self.created:
                path.rmdir()
        self.lock.release()
