"""How a folder is held for one command, and how a file gets there whole or not at all."""

import fcntl
import os
import time
from contextlib import suppress
from pathlib import Path
from typing import Self

from lgf_fem.core.errors import InputError
from lgf_fem.io.atomic import draft_in, replacing

LOCK = ".lgf-lock"
# A launcher returns before the ranks that it has killed are gone, so a lock is given this many seconds to fall.
PATIENCE = 2.0


class Drafts:
    """Files of one folder that take their places together, once all are whole. Any that do not are removed."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._paths = folder, dict[str, Path]()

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


class Claim:
    """Holds a folder for one command. The system drops the lock when the process ends, however it ends."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.created = [folder for folder in (path, *path.parents) if not os.path.lexists(folder)]
        deadline = time.monotonic() + PATIENCE
        while not self._take():
            os.close(self.lock)
            if time.monotonic() > deadline:
                raise InputError(f"{path}: another run is using this folder. Choose another with -o.")
            time.sleep(0.05)

    def _take(self) -> bool:
        path = self.path
        try:
            path.mkdir(parents=True, exist_ok=True)
            self.lock = os.open(path / LOCK, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
        except OSError as error:
            raise InputError(f"{path}: results cannot go here: {error.strerror}. Choose a folder with -o.") from None
        try:
            fcntl.flock(self.lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # The run before may have removed the file in between.
            return os.path.samestat(os.fstat(self.lock), (path / LOCK).stat())
        except (BlockingIOError, FileNotFoundError):
            return False
        except OSError:
            # Some cluster file systems have no locks; a run must still work there.
            return True

    def release(self) -> None:
        """A folder that was made for a run which wrote nothing is removed again."""
        with suppress(OSError):
            (self.path / LOCK).unlink()
            for folder in self.created:
                folder.rmdir()
        os.close(self.lock)
