"""Let a semidefinite block take over the rows that say its matrix is symmetric."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lmsolve._geometry.block import Block
from lmsolve._geometry.polyhedral.layout import Layout
from lmsolve._geometry.polyhedron import Polyhedron
from lmsolve._shapes.semidefinite import Semidefinite


def with_symmetry_absorbed(
    p: Polyhedron, blocks: Sequence[Block]
) -> tuple[Polyhedron, list[Block]]:
    """cvxpy states symmetry apart from definiteness, but one projection serves both."""
    if not (p.has_rows and any(isinstance(block.shape, Semidefinite) for block in blocks)):
        return p, list(blocks)
    n, layout, found = len(p.lb), Layout(p), []
    pairs = np.minimum(*layout.twins).astype(np.int64) * n + np.maximum(*layout.twins)
    is_absorbed = np.zeros(len(pairs), dtype=bool)
    for block in blocks:
        if isinstance(shape := block.shape, Semidefinite) and block.matrix is None:
            square = (-1, shape.order, shape.order)
            entries = block.variables.reshape(square)
            offset = (block.offset + np.zeros(block.height)).reshape(square)
            own = (np.minimum(entries, entries.mT) * n + np.maximum(entries, entries.mT))[
                entries < entries.mT
            ]
            if (offset == offset.mT).all() and (shape.is_symmetric or np.isin(own, pairs).all()):
                is_absorbed |= np.isin(pairs, own)
                found.append(replace(block, shape=replace(shape, is_symmetric=True)))
                continue
        found.append(block)
    if not is_absorbed.any():
        return p, found
    kept = np.setdiff1d(np.arange(len(p.lower)), layout.twin_rows[is_absorbed])
    return p.restricted(np.arange(n), kept), found
