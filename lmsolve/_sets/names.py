"""Turn the names in `.on(names)` into positions, once the variables' names are known."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from lmsolve._sets.base import ConvexSet, reselected
from lmsolve._sets.normalise import listed
from lmsolve._sets.selection import checked_selection, selected
from lmsolve._types import Array


def with_positions(constraints: Any, names: Sequence[str] | None) -> Any:
    """Return `constraints`, item for item, with every name replaced by its position in `names`.

    Without `names`, a set that selects by name is left to be refused when it is compiled.
    """
    if isinstance(constraints := listed(constraints), list):
        return [with_positions(item, names) for item in constraints]
    if names is None or not isinstance(constraints, ConvexSet):
        return constraints
    selections = list(constraints.selections)
    for k in reversed(range(len(selections))):
        if isinstance(wanted := selections[k], tuple):
            in_view = selected(tuple(selections[k + 1 :]), len(names), constraints)
            known = [names[j] for j in in_view]
            selections[k] = checked_selection(positions_of(wanted, known, repr(constraints)))
    return reselected(constraints, tuple(selections))


def positions_of(wanted: Iterable[Any], known: Sequence[str], asker: str) -> Array:
    """Return where each wanted name stands among the known ones."""
    position = {name: j for j, name in enumerate(known)}
    for name in wanted:
        if name not in position:
            listed = ", ".join(map(repr, map(str, known))) or "none"
            raise ValueError(f"{asker} has the unknown name {name!r}; the names are {listed}.")
    return np.array([position[name] for name in wanted], dtype=np.intp)
