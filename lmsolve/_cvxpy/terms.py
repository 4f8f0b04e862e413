"""The pieces into which a convex constraint is read: stand-ins for its atoms, and their sums."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from lmsolve._cvxpy.affine import Affine, Unrecognised
from lmsolve._geometry.block import Block
from lmsolve._types import Array

# Given a `Limit`, a `PolyhedronBuilder` for any linear rows, and the term's settings.
Rule = Callable[..., list[Block]]


class Term(NamedTuple):
    """A stand-in for an atom. Its entry j is a function of ``argument[groups[j]]``."""

    rule: Rule
    settings: tuple[Any, ...]  # Terms with one rule and equal settings are the same function.
    stand_in: Any
    argument: Any  # Affine.
    groups: Array  # Positions in the flattened argument, a row for each entry.


class Limit(NamedTuple):
    """Rows ``sum(weights * terms) + affine <= 0``, each on groups of the same sizes."""

    affine: Affine
    arguments: Affine  # Those of the terms, stacked.
    sizes: Array  # Of one row's groups.
    places: Array  # Of each row's groups among the arguments, one after another.
    weights: Array  # Positive, for each of `places`.

    @property
    def copies(self) -> int:
        return len(self.places)

    @property
    def size(self) -> int:
        return int(self.places.shape[1])

    @property
    def is_constant(self) -> bool:
        return bool(self.affine.matrix.nnz == 0)

    def weighted(self, sign: float = 1.0) -> Affine:
        return self.arguments.take(self.places, sign * self.weights)


def limit_of(terms: list[Term], weights: sp.csr_array, arguments: Affine, affine: Affine) -> Limit:
    """Return the rows, if they are alike. `weights` has a column for each entry of each term."""
    lengths = np.diff(weights.indptr)
    is_alike = len({(t.rule, t.settings) for t in terms}) == 1 and (lengths == lengths[0]).all()
    if not (is_alike and lengths[0] and (weights.data > 0).all()):
        raise Unrecognised
    firsts = np.cumsum([0, *(term.argument.size for term in terms)])
    pool = np.concatenate(
        [t.groups.ravel() + first for t, first in zip(terms, firsts, strict=False)]
    )
    sizes = np.concatenate([np.full(len(term.groups), term.groups.shape[1]) for term in terms])
    columns = weights.indices
    used = sizes[columns]
    if (used.reshape(len(lengths), -1) != used[: lengths[0]]).any():
        raise Unrecognised
    shifts = np.repeat((sizes.cumsum() - sizes)[columns] - (used.cumsum() - used), used)
    places = pool[shifts + np.arange(used.sum())].reshape(len(lengths), -1)
    factors = np.repeat(weights.data, used).reshape(places.shape)
    return Limit(affine, arguments, used[: lengths[0]], places, factors)
