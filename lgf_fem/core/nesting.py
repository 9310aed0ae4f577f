"""A limit on how deep tables and lists are nested. Deeper ones would cost quadratic time, or overflow the stack."""

import re
import tomllib
from typing import Any

from lgf_fem.core.errors import InputError

# No study needs half of this.
MAX_DEPTH = 24

# A string that is never closed matches too, so that the search passes over each character once.
_STRING_OR_COMMENT = re.compile(
    r'"""(?:[^"\\]++|\\.|"(?!""))*+"{0,5}'
    r"|'''(?:[^']++|'(?!''))*+'{0,5}"
    r'|"(?:[^"\\\n]++|\\.)*+"?'
    r"|'[^'\n]*+'?"
    r"|#[^\n]*+",
    re.DOTALL,
)
_DEEP_KEY = re.compile(rf"\.(?:[ \t]*+[\w-]++[ \t]*+\.){{{MAX_DEPTH}}}")
_MESSAGE = f"tables, lists or dotted keys are nested over {MAX_DEPTH} deep. No study needs such nesting: remove it."


class TooDeep(InputError):
    def __init__(self, message: str = _MESSAGE) -> None:
        super().__init__(message)


def require_shallow(value: Any, depth: int = 0) -> None:
    if depth > MAX_DEPTH:
        raise TooDeep
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            require_shallow(item, depth + 1)


def parse_toml(text: str) -> dict[str, Any]:
    """tomllib takes time and memory by the square of a dotted key's parts, so these are counted first."""
    if _DEEP_KEY.search(_STRING_OR_COMMENT.sub("_", text)):
        raise TooDeep
    try:
        table = tomllib.loads(text)
    except RecursionError:
        raise TooDeep from None
    require_shallow(table)
    return table
