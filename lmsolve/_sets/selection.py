"""The argument of `.on`: which variables a set applies to."""

import operator
from typing import Any, TypeAlias

import numpy as np

from lmsolve._types import Array

Selection: TypeAlias = slice | Array | tuple[str, ...]

_KINDS = "`indices` must be a flat list of integers or of names, a slice or a mask, not {!r}."


def checked_selection(indices: Any) -> Selection:
    """Return a slice of integers, a read-only array of distinct indices, a mask, or names."""
    if isinstance(indices, slice):
        try:
            parts = (indices.start, indices.stop, indices.step)
            start, stop, step = (None if part is None else operator.index(part) for part in parts)
        except TypeError:
            raise TypeError(f"`indices` must be a slice of integers, not {indices}.") from None
        if step == 0:
            raise ValueError("`indices` is a slice with a step of zero.")
        return slice(start, stop, step)
    array = np.array(indices, ndmin=1)
    if array.size and array.ndim == 1 and array.dtype.kind in "UOT":
        return _checked_names([indices] if isinstance(indices, str) else list(indices))
    is_mask = array.dtype.kind == "b"
    if array.size == 0 or (is_mask and not array.any()):
        raise ValueError("`indices` selects no variable; leave the set out instead.")
    if not (is_mask or (array.ndim == 1 and array.dtype.kind in "iu")):
        raise TypeError(_KINDS.format(indices))
    if not is_mask:
        array = array.astype(np.intp, copy=False)
        _refuse_repeats(array)
    array.flags.writeable = False
    return array


def selected(selections: tuple[Selection, ...], n: int, owner: object) -> Array:
    """Return the positions in a vector of length n that the set `owner` applies to."""
    positions = np.arange(n)
    for selection in reversed(selections):
        if isinstance(selection, tuple):
            raise ValueError(
                f"{owner!r} selects by name, but these variables have no names. Use indices; names "
                "serve for a model's parameters, and for the columns of a DataFrame."
            )
        try:
            positions = positions[selection if isinstance(selection, slice) else selection.ravel()]
        except IndexError as error:
            raise ValueError(f"{owner!r} does not fit {n} variables: {error}.") from None
        if not isinstance(selection, slice) and selection.min() < 0:
            _refuse_repeats(positions)
    if len(positions) == 0:
        raise ValueError(f"{owner!r} selects none of the {n} variables.")
    return positions


def _checked_names(names: list[Any]) -> tuple[str, ...]:
    if not all(isinstance(name, str) for name in names):
        raise TypeError(_KINDS.format(names))
    _refuse_repeats(np.array(names))
    return tuple(map(str, names))


def _refuse_repeats(indices: Array) -> None:
    if len(set(indices.tolist())) < len(indices):
        values, counts = np.unique(indices, return_counts=True)
        raise ValueError(f"`indices` names variable {values[counts > 1][0]} twice; list it once.")
