"""Tells by its first bytes whether a file is of the sort that lgf writes under its name.

A checksum would not serve: a run may be killed at any moment, and a picture or an export may lie in any folder.
"""

import re
from pathlib import Path

# A signature lies within this many bytes.
HEAD_BYTES = 8192

_PNG = rb"\x89PNG\r\n\x1a\n"
# Matplotlib at 130 dots an inch, which PNG stores as 5118 (0x13fe) a metre.
_CHART = _PNG + rb".{0,100}Matplotlib.{0,100}pHYs\x00\x00\x13\xfe"
# PyVista's window of 1200 x 800 pixels, as Pillow saves it: the pixels follow the header at once.
_SCENE = _PNG + rb".{4}IHDR\x00\x00\x04\xb0\x00\x00\x03\x20.{13}IDAT"
_PICTURE = _CHART + rb"|" + _SCENE
# The picture of `lgf check`.
SKETCH = _PNG + rb".{0,100}Software\x00lgf_fem check"
# Its page. A long name may come before this.
SETUP_PAGE = rb"<!doctype html>.* set-up \xc2\xb7 lgf_fem</title>"
# Other writers of VTK indent the third line.
_VTK = rb'<\?xml version="1\.0"\?>\n<VTKFile [^\n]* header_type="UInt64" [^\n]*>\n<\w'
_STEP = rb"ISO-10303-21;\s+HEADER;\s+FILE_DESCRIPTION\(\('lgf_fem part'\)"

BY_NAME = {
    "summary.json": rb'\{\s*"format": ?\d+,\s*"version"',
    "history.csv": rb"solve,epoch,kind,objective,seconds,",
    "traces.csv": rb"shot,sensor,time,measured,fitted\b",
    "resolved.toml": rb'\[mesh\]\n|\[problem\]\nkind = "functional"\n',
    "result.vtu": _VTK,
    "modes.vtu": _VTK,
    "series.pvd": _VTK,
    "reduced.npz": rb"PK\x03\x04.{26}solves\.npy",
    "forecasts.npz": rb"PK\x03\x04.{26}\d+\.order\.npy",
    "growth.npz": rb"PK\x03\x04.{26}shifts\.npy",
    "shape.npz": rb"PK\x03\x04.{26}coefficients\.npy",
    "shape-history.csv": rb"solve,epoch,kind,objective,seconds,",
    "shape-checkpoint.npz": rb"PK\x03\x04.{26}tree\.npy",
    "shape-checkpoint-before.npz": rb"PK\x03\x04.{26}tree\.npy",
    "checkpoint.npz": rb"PK\x03\x04.{26}tree\.npy",
    "checkpoint-before.npz": rb"PK\x03\x04.{26}tree\.npy",
    "design.png": _PICTURE,
    "convergence.png": _CHART,
    "traces.png": _CHART,
    "estimates.csv": rb"name,time,temperature,value,error,low,high\b",
    "estimates.png": _CHART,
    "report.html": rb"<!doctype html>.* lgf_fem</title>",
    "verify.json": rb'\{\s*"format": ?\d+,\s*"version"',
    "sweep.json": rb'\{\s*"format": ?\d+,\s*"over"',
    "sweep.csv": rb"case,[^\n]*,status,objective,solves,seconds,",
    "sweep.png": _CHART,
    "compare.csv": rb"run,[^\n]*solves_to_objective,",
    "compare.png": _CHART,
    "forecasts.png": _CHART,
}
# For frames, and for the files that the user names.
BY_SUFFIX = {
    ".vtu": _VTK,
    ".pvtu": _VTK,
    ".vti": _VTK,
    ".pvti": _VTK,
    ".png": _PICTURE,
    ".gif": rb"GIF8[79]a\xb0\x04\x20\x03",
    ".json": rb'\{\n  "\$schema".{0,4000}"title": "lgf_fem study"',
    ".stl": rb"lgf_fem design",
    ".3mf": rb"PK\x03\x04.{26}\[Content_Types\]\.xml.{0,100}<!-- lgf_fem -->",
    ".step": _STEP,
    ".stp": _STEP,
    ".inp": rb"\*\* lgf_fem \S+: a designed part",
}


def is_plain_file(path: Path) -> bool:
    """lgf writes no links."""
    return path.is_file() and not path.is_symlink()


def is_empty(path: Path) -> bool:
    return is_plain_file(path) and not path.stat().st_size


def bears(path: Path, signature: bytes) -> bool:
    try:
        if not is_plain_file(path):
            return False
        with path.open("rb") as file:
            return re.match(signature, file.read(HEAD_BYTES), re.DOTALL) is not None
    except OSError:
        return False


def looks_ours(path: Path) -> bool:
    signature = BY_NAME.get(path.name) or BY_SUFFIX.get(path.suffix.lower())
    return signature is not None and bears(path, signature)
