"""What can go wrong, sorted by who can mend it."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from numbers import Integral


class InputError(ValueError):
    """The input cannot be used. The message names the key or argument, and says what to do."""


class BrokenPart(InputError):
    """A part does not reach a load or its supports. If it was cut from a design, that design has failed."""


class SolveError(RuntimeError):
    """The objective could not be evaluated at a point. Raised on all ranks together."""


class ForecastWarning(RuntimeWarning):
    """A scheduled forecast was dropped, and true steps go on."""


@contextmanager
def within(source: object) -> Iterator[None]:
    """Put the file or key that is being worked on before the message of any `InputError`."""
    try:
        yield
    except BrokenPart:
        raise
    except InputError as error:
        raise type(error)(f"{source}: {error}") from None


def suggest(word: str, choices: Iterable[str], noun: str = "choices") -> str:
    """The end of a message about an unknown word: the nearest choice, or else all of them."""
    known = list(choices)
    near = difflib.get_close_matches(word.lower(), known, n=1)
    return f"Did you mean '{near[0]}'?" if near else f"The {noun} are: {', '.join(known)}."


def require_count(name: str, value: object, minimum: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")


def require_torch(user: str, package: str = "torch") -> None:
    """An installation may have left it out, for its size."""
    if find_spec("torch") is None or find_spec(package) is None:
        raise InputError(f"{user} needs torch, which is not installed. Add it with: pip install {package}")
