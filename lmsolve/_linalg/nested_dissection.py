"""Nested dissection of a graph, by breadth-first search, a whole level of the tree at a time."""

import numpy as np
import scipy.sparse as sp

from lmsolve._linalg.sparse_patterns import row_of_entries
from lmsolve._types import Array

_LEAF = 128


def dissect(graph: sp.csr_array) -> Array:
    """Return each vertex's node in a binary tree, where node k has the children 2k and 2k + 1.

    An edge only joins a node to itself or to an ancestor. The root is 1.
    """
    n = graph.shape[0]
    tails, heads = row_of_entries(graph), graph.indices
    node, is_open = np.ones(n, dtype=np.int64), np.ones(n, dtype=bool)
    while True:
        is_open &= np.bincount(node)[node] > _LEAF
        if not is_open.any():
            return node
        kept = is_open[tails] & is_open[heads]
        tails, heads = tails[kept], heads[kept]
        order = _sweep(tails, heads, n)
        order = order[is_open[order]]
        order = order[np.argsort(node[order], kind="stable")]
        counts = np.bincount(node[order])
        middles = np.cumsum(counts) - counts // 2
        is_late = np.zeros(n, dtype=bool)
        is_late[order] = np.arange(len(order)) >= middles[node[order]]
        is_open[heads[is_late[heads] & ~is_late[tails]]] = False  # These separate the halves.
        node = np.where(is_open, 2 * node + is_late, node)


def _sweep(tails: Array, heads: Array, n: int) -> Array:
    """Order the vertices by component, and within each by distance from one of its far ends."""
    from scipy.sparse.csgraph import breadth_first_order, connected_components  # A slow import.

    starts = np.append(0, np.cumsum(np.bincount(tails, minlength=n)))
    graph = sp.csr_array((np.ones(len(heads)), heads, starts), shape=(n, n))
    count, component = connected_components(graph, connection="strong")
    order, seeds = np.arange(n), np.empty(count, dtype=heads.dtype)
    for _ in range(2):
        seeds[component[order]] = order  # The last one found is the farthest.
        # One more vertex, joined to every seed, lets a single search serve all the components.
        arrays = (
            np.ones(len(heads) + count),
            np.append(heads, seeds),
            np.append(starts, len(heads) + count),
        )
        order = breadth_first_order(sp.csr_array(arrays, shape=(n + 1, n + 1)), n, True, False)[1:]
    return order[np.argsort(component[order], kind="stable")]
