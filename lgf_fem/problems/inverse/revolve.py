"""The states of a time stepping scheme, last first, in bounded memory (Griewank and Walther's revolve, 2000)."""

from collections.abc import Callable, Iterator
from math import comb


def backwards[State](
    advance: Callable[[int, State], State], first: State, steps: int, slots: int
) -> Iterator[tuple[int, State]]:
    """Yield states `steps` down to 0, holding at most `slots` of them; at least 2.

    `advance(n, state)` leads from state n to the next. Every step has been taken before the first yield.
    """
    held = [(0, first)]
    for wanted in range(steps, -1, -1):
        while held[-1][0] < wanted:
            at, state = held[-1]
            end = at + _stride(wanted - at + 1, slots - len(held))
            for step in range(at, end):
                state = advance(step, state)
            held.append((end, state))
        yield held.pop()


def _stride(states: int, free: int) -> int:
    """With s free slots and r repetitions of each step, binomial(s + r, r) states can be reversed."""
    if free >= states - 1:
        return 1
    if free == 1:
        return states - 1
    repeats = 2
    while comb(free + repeats, repeats) < states:
        repeats += 1
    return min(comb(free + repeats - 1, repeats - 1), states - comb(free + repeats - 2, repeats - 1))
