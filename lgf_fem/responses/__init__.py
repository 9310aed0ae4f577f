"""What a study can optimize or constrain. A file here defines some responses as its `KINDS`, and is a line of `FILES`.

A study is read with these files, so they import the physics for type checking only.
"""

from importlib import import_module

from lgf_fem.responses.base import ConstraintKind, ObjectiveKind

FILES = [
    "compliance",
    "strain_energy",
    "worst_case",
    "volume",
    "displacement",
    "stress",
    "frequency",
    "buckling",
    "temperature",
]
_KINDS = [kind for file in FILES for kind in import_module(f"{__name__}.{file}").KINDS]
OBJECTIVES = {kind.key: kind for kind in _KINDS if isinstance(kind, ObjectiveKind)}
CONSTRAINTS = {kind.key: kind for kind in _KINDS if isinstance(kind, ConstraintKind)}
