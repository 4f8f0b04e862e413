"""When a search deserves a second try, and where else to start one."""

from collections.abc import Iterator

import numpy as np

from lmsolve._geometry.polyhedron import Polyhedron
from lmsolve._methods.workspace import Workspace
from lmsolve._types import Array

_GROWN = 300  # Times a variable's start.
_WEAK = 1e-8  # The share of the cost that a change of a variable by its own size amounts to.
_SPREADS = (1.0, 1.0, 2.0, 2.0, 4.0, 4.0, 10.0, 30.0)  # In units of each variable's size.
_MOST_VARIABLES_FOR_ALL = 500  # Each try at a larger problem is dear, so it gets few.
_FEW_SPREADS = (1.0, 4.0)


def has_run_away(work: Workspace, start: Array) -> bool:
    """Whether variables have moved to where they have no effect: a plateau, or an asymptote."""
    x, modeller = work.run.best.x, work.modeller
    if modeller.seems_linear or not modeller.is_small:
        return False
    is_weak = (modeller.norms * x) ** 2 <= _WEAK * modeller.level
    grown = np.abs(x) > _GROWN * np.abs(start)
    if not np.count_nonzero(is_weak | grown):
        return False
    grown &= start != 0
    if (grown & is_weak).any():
        return True
    is_lost = (modeller.norms == 0) & (x != start)
    is_free = work.run.best_normal is None
    return bool(is_free and (is_lost.any() or (grown.any() and modeller.is_singular())))


def scattered_starts(start: Array, best: Array, box: Polyhedron) -> Iterator[Array]:
    """Yield the same few starts each time, ever farther out, and all over a box that is finite."""
    rng = np.random.default_rng(0)
    sizes = np.maximum(np.abs(start), np.abs(best))
    sizes[sizes == 0] = sizes.max() or 1.0
    for spread in _SPREADS if len(start) <= _MOST_VARIABLES_FOR_ALL else _FEW_SPREADS:
        low = np.maximum(best - spread * sizes, box.lb)
        high = np.minimum(best + spread * sizes, box.ub)
        yield rng.uniform(low, high)
