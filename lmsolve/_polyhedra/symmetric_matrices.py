"""Let a semidefinite block take over the rows that fix its matrix's symmetry or trace."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lmsolve._geometry.block import Block
from lmsolve._geometry.polyhedron import Polyhedron
from lmsolve._polyhedra.row_layout import Layout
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


def with_trace_absorbed(p: Polyhedron, blocks: Sequence[Block]) -> tuple[Polyhedron, list[Block]]:
    """Where a matrix's one row fixes its trace, the projection takes that in too."""
    found = list(blocks)
    for k, block in enumerate(blocks if p.has_rows else ()):
        shape, is_plain = block.shape, block.matrix is None and not np.any(block.offset)
        if not (isinstance(shape, Semidefinite) and shape.is_symmetric and is_plain):
            continue
        row, column, value = p.entries
        rows = np.unique(row[np.isin(column, block.variables)])
        if len(rows) != 1 or shape.trace is not None or shape.count > 1:
            continue
        own, diagonal = row == rows[0], block.variables[:: shape.order + 1]
        trace = float(p.upper[rows[0]] / value[own][0])
        is_trace = np.array_equal(np.sort(column[own]), np.sort(diagonal)) and not np.ptp(
            value[own]
        )
        if is_trace and p.is_equality[rows[0]] and trace > 0:
            found[k] = replace(block, shape=replace(shape, trace=trace))
            p = p.restricted(np.arange(len(p.lb)), np.delete(np.arange(len(p.lower)), rows))
    return p, found
