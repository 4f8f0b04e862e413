"""Check what `CAVERegressor` was given."""

import math
import numbers
import warnings
from typing import Any

import numpy as np

from lmsolve._checks import flag, one_of, real_array
from lmsolve._solve.arguments import robust_loss
from lmsolve._solve.method_options import choose_method
from lmsolve._types import Array


def check_parameters(given: dict[str, Any]) -> None:
    one_of(given["abs_term"], "abs_term", ("auto", "identity", "columns", None))
    for name in "fit_intercept", "warm_start":
        flag(given[name], name)
    for name in "alpha", "tol":
        if not (isinstance(given[name], numbers.Real) and 0 <= float(given[name]) < math.inf):
            raise ValueError(f"`{name}` must be a finite number >= 0, not {given[name]!r}.")
    if not (isinstance(given["max_iter"], numbers.Integral) and int(given["max_iter"]) >= 1):
        raise ValueError(f"`max_iter` must be an integer >= 1, not {given['max_iter']!r}.")
    robust_loss(given["loss"], given["f_scale"])
    choose_method(given["method"], None, None)


def chosen_abs_term(abs_term: str | None, shape: tuple[int, int]) -> str | None:
    m, p = shape
    if abs_term == "auto":
        if m != p:
            return None
        warnings.warn(
            "X is square, so the model is the absolute value equation X @ coef - abs(coef) = y. "
            'Pass abs_term="identity" to confirm that, or abs_term=None for linear regression.',
            stacklevel=4,
        )
        return "identity"
    if abs_term == "identity" and m != p:
        raise ValueError(
            f'abs_term="identity" needs a square X, but n_samples={m} and n_features={p}. Use '
            'abs_term="columns" with X = [A, B], or abs_term=None for linear regression.'
        )
    if abs_term == "columns" and p % 2:
        raise ValueError(
            f'abs_term="columns" needs X = [A, B] with halves of equal width, but n_features={p}.'
        )
    return abs_term


def checked_weights(sample_weight: Any, m: int) -> Array | None:
    if sample_weight is None:
        return None
    weights = real_array(sample_weight, "sample_weight")
    if weights.shape not in ((), (m,)):
        raise ValueError(f"`sample_weight` has shape {weights.shape}, but X has {m} rows.")
    if weights.min() < 0 or not weights.any():
        raise ValueError("`sample_weight` must have no negative weight, and not be all zero.")
    return np.broadcast_to(weights, m)
