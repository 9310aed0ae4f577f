"""Manufacturing rules. A file here defines some as its `KINDS`, and is one line of `FILES`.

A study is read with these files, so they import neither DOLFINx nor pyadjoint.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from lgf_fem.core.settings import setting, with_keys
from lgf_fem.problems.density.rules import base

# In the order in which they act. Each keeps what those before it have made, or nearly.
FILES = [
    "symmetry",
    "extrusion",
    "size",
    "draw",
    "draft",
    "milling",
    "overhang",
]
KINDS: dict[str, base.RuleKind] = {
    kind.key: kind for file in FILES for kind in import_module(f"{__name__}.{file}").KINDS
}

if TYPE_CHECKING:
    Manufacturing = base.Manufacturing
else:
    _values = {kind.key: (kind.type, setting(kind.description, kind.default)) for kind in KINDS.values()}
    Manufacturing = with_keys(base.Manufacturing, __name__, _values)
Manufacturing.kinds = KINDS
