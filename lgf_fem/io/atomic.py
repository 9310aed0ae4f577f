"""A file appears whole or not at all: it is written under another name, and then renamed."""

import os
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

# The name of a file while it is written. One that stays was left by a process that was killed.
DRAFT = re.compile(r"\.[0-9a-f]{16}\.lgf-draft")


def draft_in(folder: Path) -> Path:
    return folder / f".{secrets.token_hex(8)}.lgf-draft"


@contextmanager
def replacing(path: Path, *, durable: bool = False) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` once it is complete; if `durable`, once it is on the disk."""
    draft = draft_in(path.parent)
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            if durable:
                os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        with suppress(OSError):
            draft.unlink()
