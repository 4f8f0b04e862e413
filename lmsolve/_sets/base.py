"""What all declarations share: they are frozen, and they print, compare and pickle."""

import math
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
import scipy.sparse as sp

from lmsolve._checks import real_array
from lmsolve._sets.selection import Selection, checked_selection
from lmsolve._types import Array

_Set = TypeVar("_Set", bound="ConvexSet")

_MOST_PRINTED = 12  # Entries of an array, so that a set fits in an error message.


class ConvexSet:
    """A convex set, on the variables that `selections` pick out of x, the last selection first."""

    # The constructor's arguments, in order, with their defaults. Each is kept as an attribute.
    _defaults: ClassVar[dict[str, Any]] = {}
    selections: tuple[Selection, ...] = ()

    def on(self, indices: Any) -> Self:
        """Return this set applied to ``x[indices]``, leaving the other variables free.

        Parameters
        ----------
        indices : list of int, slice, boolean mask or list of str
            Distinct variables, in the order in which the set sees them. A mask may have the shape
            of x. Names are those of a model's parameters, or of a DataFrame's columns.

        Examples
        --------
        >>> from lmsolve import NonNegative, project
        >>> project([-1.0, -2.0, -3.0], NonNegative().on([0, -1]))
        array([ 0., -2.,  0.])
        """
        return reselected(self, (*self.selections, checked_selection(indices)))

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable; declare a new set instead.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def _arguments(self) -> tuple[Any, ...]:
        return tuple(getattr(self, name) for name in self._defaults)

    def _key(self) -> tuple[Any, ...]:
        return tuple(map(_hashable, self._arguments()))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, ConvexSet) or type(other) is not type(self):
            return NotImplemented
        same_variables = _hashable(self.selections) == _hashable(other.selections)
        return same_variables and self._key() == other._key()

    def __hash__(self) -> int:
        return hash((type(self).__name__, self._key(), _hashable(self.selections)))

    def __repr__(self) -> str:
        shown = [
            f"{name}={_brief(value)}"
            for (name, default), value in zip(
                self._defaults.items(), self._arguments(), strict=True
            )
            if not (value is default or (isinstance(value, int | float) and value == default))
        ]
        narrowings = "".join(f".on({_brief(selection)})" for selection in self.selections)
        return f"{type(self).__name__}({', '.join(shown)}){narrowings}"

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._arguments(), self.selections or None

    def __setstate__(self, selections: tuple[Selection, ...]) -> None:
        vars(self)["selections"] = tuple(map(checked_selection, selections))

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # Sharing keeps a cloned estimator tied to the user's own cvxpy parameters.
        return self


def reselected(declared: _Set, selections: tuple[Selection, ...]) -> _Set:
    """Return the same set on other variables."""
    moved = object.__new__(type(declared))
    vars(moved).update(vars(declared), selections=selections)
    return moved


def frozen_values(value: Any, name: str, *, allow_inf: bool = False) -> float | Array:
    """Return a float, or a read-only flat copy of an array in row order."""
    if type(value) in (int, float) and (math.isfinite(value) or (allow_inf and value == value)):
        return float(value)
    array = real_array(value, name, allow_inf=allow_inf)
    if array.size == 0:
        raise ValueError(f"`{name}` is empty; give a number, or one for each entry.")
    if array.ndim == 0:
        return float(array)
    array = array.flatten()
    array.flags.writeable = False
    return array


def finite_number(value: Any, name: str) -> float:
    number = frozen_values(value, name)
    if not isinstance(number, float):
        raise ValueError(f"`{name}` must be one number, not an array of shape {np.shape(value)}.")
    return number


def _hashable(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype.kind, (value + 0).tobytes()  # Adding 0 turns -0.0 to 0.0.
    if isinstance(value, slice):
        return value.start, value.stop, value.step
    if isinstance(value, tuple):
        return tuple(map(_hashable, value))
    if sp.issparse(value):
        pattern = value.indptr.astype(np.intp), value.indices.astype(np.intp)
        return value.shape, _hashable((value.data, *pattern))
    return value


def _brief(value: Any) -> str:
    if isinstance(value, np.ndarray) and value.size <= _MOST_PRINTED:
        return repr(value.tolist())
    if isinstance(value, np.ndarray):
        return f"<array of shape {value.shape}>"
    if sp.issparse(value):
        return f"<sparse array of shape {value.shape}>"
    return repr(value)
