"""A set as Clarabel takes it."""

from typing import NamedTuple

import scipy.sparse as sp

from lmsolve._types import Array


class Cone(NamedTuple):
    """One of Clarabel's cones: "zero", "nonneg", "soc", "psd", "exp", "pow" or "genpow"."""

    kind: str
    size: int  # Rows; a "psd" cone holds the upper triangle by columns, off-diagonals * sqrt(2).
    powers: tuple[float, ...] = ()


class ConicForm(NamedTuple):
    """The x for which some u has ``b - A @ [x, u]`` in the product of `cones`."""

    A: sp.csc_array
    b: Array
    cones: tuple[Cone, ...]
