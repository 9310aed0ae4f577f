"""The kinds of loads. A file here defines some as its `KINDS`, and is one line of `FILES`.

A study is read with these files, so they import neither DOLFINx nor UFL.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from lgf_fem.core.settings import setting, with_keys
from lgf_fem.physics.loads import base

FILES = [
    "force",
    "surface",
    "weight",
    "heat",
    "temperature_rise",
]
KINDS: dict[str, base.LoadKind] = {
    kind.key: kind for file in FILES for kind in import_module(f"{__name__}.{file}").KINDS
}

if TYPE_CHECKING:
    Load = base.Load
else:
    _values = {kind.key: (kind.type | None, setting(kind.description)) for kind in KINDS.values()}
    Load = with_keys(base.Load, __name__, _values)
Load.kinds = KINDS
