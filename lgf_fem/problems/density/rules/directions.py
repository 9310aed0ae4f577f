"""Axes and directions, as a study writes them."""

from typing import Annotated, Any, Literal

from lgf_fem.core.settings import Shorthand

ANY_DIRECTION = {"type": "string", "pattern": "^[+-]?[xyzXYZ]$"}


def lower_case(value: Any) -> Any:
    return value.lower() if isinstance(value, str) else value


def _upwards(value: Any) -> Any:
    return f"+{value.lower()}" if isinstance(value, str) and len(value) == 1 else lower_case(value)


def sign_of(direction: str) -> int:
    """0 for an axis alone, which stands for both ways."""
    return {"+": 1, "-": -1}.get(direction[0], 0)


def opposite(direction: str) -> str:
    return direction.translate(str.maketrans("+-", "-+"))


type Signed = Literal["+x", "-x", "+y", "-y", "+z", "-z"]
Axis = Annotated[Literal["x", "y", "z"], Shorthand(lower_case, {"type": "string", "pattern": "^[XYZ]$"})]
# An axis alone is its positive direction.
Direction = Annotated[Signed, Shorthand(_upwards, ANY_DIRECTION)]
OneOrBothWays = Annotated[
    Literal["+x", "-x", "+y", "-y", "+z", "-z", "x", "y", "z"], Shorthand(lower_case, ANY_DIRECTION)
]
