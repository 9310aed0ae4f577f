"""A PETSc matrix that is the sum of one block-sparse matrix from each rank."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

import lgf_fem.backend  # noqa: F401

# isort: split
from petsc4py import PETSc

from lgf_fem.core.ranks import Array, Indices, Mask, Ranks

# The diagonal of an empty row. Another rank may hold entries for that row, and this must not change them.
TINY = 1e-100
# This many consecutive keys have the same home, so that neighbours mostly get neighbouring numbers.
KEYS_IN_A_RUN = 4096


@dataclass(frozen=True)
class Numbering:
    """The global number of each node that a rank touches. Ranks own consecutive ranges of numbers."""

    ranks: Ranks
    numbers: Indices
    owned: int

    @classmethod
    def agree(cls, keys: Indices, ranks: Ranks) -> "Numbering":
        """Number keys that several ranks may hold. The lowest rank that holds a key owns it.

        No rank sees all keys: each is settled at its home, the rank that it hashes to.
        """
        home_of_key = keys // KEYS_IN_A_RUN % ranks.size
        questions = ranks.exchange([keys[home_of_key == rank] for rank in range(ranks.size)])
        answers, owned = _settle(questions, ranks)
        numbers = np.empty(len(keys), dtype=np.int64)
        for home, answer in enumerate(ranks.exchange(answers)):
            numbers[home_of_key == home] = answer
        return cls(ranks, numbers, owned)

    @property
    def total(self) -> int:
        return int(self.ranks.sum(self.owned))

    def owners(self) -> Indices:
        return np.searchsorted(np.cumsum(self.ranks.collect(self.owned)), self.numbers, side="right")

    def sum_to_owners(self, local: Array) -> Array:
        vector = PETSc.Vec().createMPI((self.owned, None), comm=self.ranks.comm)
        vector.setValues(self.numbers.astype(PETSc.IntType), local, addv=True)
        vector.assemble()
        total = vector.array_r.copy()
        vector.destroy()
        return total


def _settle(questions: list[Indices], ranks: Ranks) -> tuple[list[Indices], int]:
    """At a home: the numbers of the keys that each rank asked about, and how many keys this rank owns in all.

    Numbers run by owner, within an owner by home, and within a home by key.
    """
    lengths = [len(keys) for keys in questions]
    asker_of_question = np.repeat(np.arange(ranks.size), lengths)
    _, first_question, key_of_question = np.unique(np.concatenate(questions), return_index=True, return_inverse=True)
    owner_of_key = asker_of_question[first_question]
    # counts[home, owner] is the number of that owner's keys at that home.
    counts = np.array(ranks.collect(np.bincount(owner_of_key, minlength=ranks.size)))
    owned, here = counts.sum(axis=0), counts[ranks.rank]
    first_number_here = np.cumsum(owned) - owned + counts[: ranks.rank].sum(axis=0)
    place_by_owner = _inverse(np.argsort(owner_of_key, kind="stable"))
    place_within_owner = place_by_owner - (np.cumsum(here) - here)[owner_of_key]
    number_of_key = first_number_here[owner_of_key] + place_within_owner
    return np.split(number_of_key[key_of_question], np.cumsum(lengths)[:-1]), int(owned[ranks.rank])


def _inverse(permutation: Indices) -> Indices:
    """From each item to its place, where `permutation` leads from each place to its item."""
    places = np.empty(len(permutation), dtype=np.int32)
    places[permutation] = np.arange(len(permutation), dtype=np.int32)
    return places


def distinct(keys: Indices) -> tuple[Indices, Indices]:
    """`np.unique` with its inverse, in half the memory. It sorts `keys` in place."""
    order = np.argsort(keys, kind="stable").astype(np.int32)
    keys.sort()
    new = np.r_[True, keys[1:] != keys[:-1]][: len(keys)]
    places = np.empty(len(keys), dtype=np.int32)
    places[order] = np.cumsum(new, dtype=np.int32) - 1
    return keys[new], places


@dataclass(frozen=True)
class Pairs:
    """The upper triangle of a rank's symmetric matrix, as pairs of its nodes.

    The values of such a matrix have a row for each pair, with the pair's block column by column. Rows of
    the same length lie together, so that PETSc takes many in one call.
    """

    nodes: Numbering
    rows: Indices
    columns: Indices

    @classmethod
    def collect(cls, nodes: Numbering, rows: Indices, columns: Indices) -> tuple["Pairs", Indices]:
        """The distinct pairs among some that repeat, and for each of those given, the place of its pair."""
        size = np.int64(len(nodes.numbers))
        # PETSc wants a row's columns in the order of their global numbers, so a key holds a column's turn in it.
        node_of_turn = np.argsort(nodes.numbers)
        keys, key_of_given = distinct(rows * size + _inverse(node_of_turn)[columns])
        row_of_key, turn_of_key = np.divmod(keys, size)
        key_of_pair = np.argsort(_run_lengths(nodes, row_of_key), kind="stable")
        pair_rows, pair_columns = row_of_key[key_of_pair], node_of_turn[turn_of_key[key_of_pair]]
        pairs = cls(nodes, pair_rows.astype(np.int32), pair_columns.astype(np.int32))
        return pairs, _inverse(key_of_pair)[key_of_given]

    def __len__(self) -> int:
        return len(self.rows)

    def diagonal(self) -> Indices:
        """For each node, its pair with itself."""
        own = np.flatnonzero(self.rows == self.columns)
        return own[np.argsort(self.rows[own])]


def _run_lengths(nodes: Numbering, rows: Indices) -> Indices:
    """Another rank's row goes block by block: PETSc garbles longer column-major runs on their way there."""
    return np.where(nodes.owners() == nodes.ranks.rank, np.bincount(rows, minlength=len(nodes.numbers)), 1)[rows]


class SymmetricMatrix:
    """`blocked` keeps one triangle in blocks, which is thrice as fast but which few solvers take."""

    def __init__(self, pairs: Pairs, block_size: int, *, blocked: bool = False) -> None:
        self.pairs, self.block_size, self.blocked = pairs, block_size, blocked
        nodes = pairs.nodes
        self.petsc = PETSc.Mat().create(nodes.ranks.comm)
        self.petsc.setSizes(((nodes.owned * block_size, None),) * 2, block_size)
        self.petsc.setType("sbaij" if blocked else "aij")
        rows, columns = (nodes.numbers[local].astype(PETSc.IntType) for local in (pairs.rows, pairs.columns))
        if blocked:
            self.petsc.setPreallocationNNZ(self._preallocation())
            self.petsc.setOption(PETSc.Mat.Option.ROW_ORIENTED, False)
            self.petsc.setOption(PETSc.Mat.Option.IGNORE_LOWER_TRIANGULAR, True)
            lengths = _run_lengths(nodes, pairs.rows)
            ends = np.flatnonzero(np.diff(lengths, prepend=0, append=0))
            self._batches = [
                (slice(a, b), rows[a : b : lengths[a], None].copy(), columns[a:b].reshape(-1, lengths[a]))
                for a, b in pairwise(ends)
            ]
        else:
            self._apart = np.flatnonzero(rows != columns)
            within_column, within_row = np.divmod(np.arange(block_size**2, dtype=PETSc.IntType), block_size)
            i, j = rows[:, None] * block_size + within_row, columns[:, None] * block_size + within_column
            self.petsc.setPreallocationCOO(np.r_[i, j[self._apart]].ravel(), np.r_[j, i[self._apart]].ravel())
        self.petsc.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self.petsc.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)

    def _preallocation(self) -> tuple[Indices, Indices]:
        """The blocks of each row within and beyond the owner's columns; a few too many where ranks meet."""
        nodes, rows, owners = self.pairs.nodes, self.pairs.rows, self.pairs.nodes.owners()

        def count(pairs: Mask, columns: int) -> Indices:
            in_row = nodes.sum_to_owners(np.bincount(rows[pairs], minlength=len(owners)) * 1.0)
            return in_row.clip(0, columns).astype(PETSc.IntType)

        within = owners[rows] == owners[self.pairs.columns]
        return count(within, nodes.owned), count(~within, nodes.total - nodes.owned)

    def fill(self, values: Array) -> None:
        if not self.blocked:
            self.petsc.setValuesCOO(np.r_[values, values[self._apart]].ravel())
            return
        if self.petsc.assembled:
            self.petsc.zeroEntries()
        for some, rows, columns in self._batches:
            self.petsc.setValuesBlockedRCV(rows, columns, values[some].reshape(len(rows), -1), addv=True)
        self.petsc.assemble()

    def fill_definite(self, values: Array, shift: float = 0.0, empty: float = TINY) -> None:
        """Also give the unknowns whose rows are empty an equation, and raise the diagonal by a share."""
        own, ones = self._own, slice(None, None, self.block_size + 1)
        diagonal = values[own, ones]
        values[own, ones] = np.where(diagonal != 0, diagonal * (1 + shift), empty)
        self.fill(values)
        values[own, ones] = diagonal

    @cached_property
    def _own(self) -> Indices:
        return self.pairs.diagonal()


def from_rows(rows: sparse.csr_array, owned_columns: int, ranks: Ranks, *, upper: bool = False) -> Any:
    """A PETSc matrix from this rank's rows, whose columns have global numbers; or from its upper triangle."""
    rows.sum_duplicates()
    csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType, copy=False), rows.data)
    create = PETSc.Mat().createSBAIJ if upper else PETSc.Mat().createAIJ
    return create(((rows.shape[0], None), (owned_columns, None)), 1, csr=csr, comm=ranks.comm)


class Product:
    """Multiplies arrays of owned entries by a PETSc matrix."""

    def __init__(self, matrix: Any) -> None:
        self.matrix = matrix
        self.given, self.image = matrix.createVecs()

    @classmethod
    def of(cls, pairs: Pairs, values: Array) -> "Product":
        """For a scalar matrix that never changes."""
        matrix = SymmetricMatrix(pairs, 1)
        matrix.fill(values)
        return cls(matrix.petsc)

    def __call__(self, owned: Array) -> Array:
        self.given.array_w[:] = owned
        self.matrix.mult(self.given, self.image)
        return self.image.array_r.copy()
