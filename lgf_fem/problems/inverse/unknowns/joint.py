"""All of a study's unknowns, one after the other in one vector of variables and in one of values."""

import numpy as np

from lgf_fem.core.ranks import Array, Ranks
from lgf_fem.optim.domain import Domain
from lgf_fem.optim.stages import Pullback
from lgf_fem.problems.inverse.unknowns.base import UnknownBlock

# By the name of each unknown.
type Values = dict[str, Array]


def _slices(lengths: list[int]) -> list[slice]:
    ends = np.cumsum(lengths).tolist()
    return [slice(end - length, end) for end, length in zip(ends, lengths, strict=True)]


class Unknowns:
    """`few` are the indices of the variables that belong to no field, and so to rank 0."""

    def __init__(self, blocks: list[UnknownBlock], ranks: Ranks) -> None:
        self.blocks, self.ranks = blocks, ranks
        self.slices = dict(zip(blocks, _slices([len(block.ids) for block in blocks]), strict=True))
        self._values = dict(zip(blocks, _slices([len(block.first) for block in blocks]), strict=True))
        firsts = np.cumsum([0, *(int(ranks.max(block.ids)) + 1 for block in blocks)])
        self.ids = np.concatenate([block.ids + first for block, first in zip(blocks, firsts, strict=False)])
        self.start = np.concatenate([block.start for block in blocks])
        self.first = np.concatenate([block.first for block in blocks])
        self.step = min(block.step for block in blocks)
        self.fields = [block for block in blocks if block.is_field]
        small = [block for block in blocks if not block.is_field]
        self.few = np.flatnonzero(np.repeat([not block.is_field for block in blocks], [len(b.ids) for b in blocks]))
        # Where each of the other unknowns is among the few.
        self.among_few = dict(zip(small, _slices([int(ranks.sum(len(block.ids))) for block in small]), strict=True))

    def domain(self) -> Domain:
        def each(attribute: str) -> Array | float:
            parts = [getattr(block, attribute) for block in self.blocks]
            if len(parts) == 1:
                return parts[0]
            return np.concatenate([part + np.zeros(len(b.ids)) for part, b in zip(parts, self.blocks, strict=True)])

        return Domain(self.ranks, each("lower"), each("upper"), mass=each("mass"))

    def __call__(self, x: Array) -> tuple[Array, Pullback]:
        values, pullbacks = zip(*(block(x[entries]) for block, entries in self.slices.items()), strict=True)

        def pullback(seed: Array) -> Array:
            return np.concatenate([back(seed[one]) for back, one in zip(pullbacks, self._values.values(), strict=True)])

        return np.concatenate(values), pullback

    def named(self, values: Array) -> Values:
        return {block.name: values[entries] for block, entries in self._values.items()}

    def joined(self, values: Values) -> Array:
        """With zeros for the unknowns that are left out."""
        return np.concatenate([values.get(block.name, np.zeros_like(block.first)) for block in self.blocks])

    def of_few(self, vector: Array) -> Array:
        """Their entries of a vector like the variables, on every rank."""
        return self.ranks.collect(vector[self.few])[0]

    def from_few(self, entries: Array) -> Array:
        vector = np.zeros(len(self.ids))
        vector[self.few] = entries[: len(self.few)]
        return vector

    def units(self, x: Array) -> Array:
        return np.concatenate([block.units(x[entries]) for block, entries in self.slices.items()])

    def metrics(self, values: Array) -> dict[str, float]:
        """`relative_error` is that of the worst unknown."""
        found: dict[str, float] = {}
        errors = {}
        for block, entries in self._values.items():
            found |= block.metrics(values[entries])
            if "relative_error" in found:
                errors[f"relative_error_{block.name}"] = found.pop("relative_error")
        if errors:
            found["relative_error"] = max(errors.values())
        return found | (errors if len(errors) > 1 else {})
