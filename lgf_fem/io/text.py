"""Reads users' files, in whichever encoding their editor or spreadsheet saved them."""

import codecs
from pathlib import Path

from lgf_fem.core.errors import InputError

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, limit: int) -> bytes:
    """A regular file of at most `limit` bytes. Messages leave it to the caller to name the file."""
    try:
        if not path.is_file():
            raise InputError("this is a folder or a device, not a file." if path.exists() else "there is no such file.")
        if (size := path.stat().st_size) > limit:
            raise InputError(f"the file has {size / 1e6:,.0f} MB, which exceeds the limit of {limit / 1e6:,.0f} MB.")
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"the file cannot be read: {error.strerror}.") from None
    if not data.strip():
        raise InputError("the file is empty.")
    return data


def wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32, if the file has its byte order mark, or every other byte of its start is zero."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    for zeros, encoding in ((data[1:16:2], "utf-16-le"), (data[0:16:2], "utf-16-be")):
        if zeros.count(0) >= 6:
            return encoding
    return None


def decode(data: bytes, encoding: str | None = None) -> str:
    """Text with plain line ends. Without a byte order mark or a stated encoding: UTF-8, or else Windows-1252.

    The code page is never guessed: a few names among many numbers are too little for a statistical detector.
    """
    chosen = wide_encoding(data) or ("utf-8" if data.startswith(codecs.BOM_UTF8) else encoding)
    try:
        text = data.decode(chosen or "utf-8")
    except UnicodeDecodeError as error:
        if chosen:
            raise InputError(f"byte {error.start} is not valid {chosen}. Save the file as UTF-8.") from None
        text = data.decode("cp1252", errors="replace")
    except LookupError:
        raise InputError(f"{encoding!r} is not a text encoding. Try one such as 'cp1250'.") from None
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        raise InputError("this is not a text file.")
    return text.replace("\r\n", "\n").replace("\r", "\n")
