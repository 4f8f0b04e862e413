"""SciPy's two ways of stating a smooth constraint, checked and brought to one declaration."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from scipy.optimize import NonlinearConstraint

from lmsolve._sets.base import ConvexSet
from lmsolve._sets.polyhedral import Box
from lmsolve._types import Array

_KEYS = ("type", "fun", "jac", "args")
_UPPER_LIMITS = {"eq": 0.0, "ineq": np.inf}
_SCHEMES = ("2-point", "3-point", "cs")


class Nonlinear(ConvexSet):
    """The x with ``lb <= fun(x, *args) <= ub``. Unlike the other sets, it need not be convex.

    `name` is what messages call it. `jac` is a function or a scheme of differences.
    """

    _defaults: ClassVar = dict.fromkeys(
        ("name", "fun", "lb", "ub", "jac", "args", "sparsity", "hess")
    )
    name: str
    fun: Callable[..., Any]
    lb: float | Array
    ub: float | Array
    jac: Callable[..., Any] | str
    args: tuple
    sparsity: Any
    hess: Any

    def __init__(
        self,
        name: str,
        fun: Any,
        lb: Any,
        ub: Any,
        jac: Any,
        args: tuple,
        sparsity: Any,
        hess: Any = None,
    ) -> None:
        if not callable(fun):
            raise TypeError(f"In {name}, `fun` must be a function of x, not {fun!r}.")
        jac = "2-point" if jac is None else jac
        if not (callable(jac) or (isinstance(jac, str) and jac in _SCHEMES)):
            raise TypeError(
                f"In {name}, `jac` must be a function, None or one of {_SCHEMES}, not {jac!r}."
            )
        try:
            limits = Box(lb, ub)
        except ValueError as error:
            raise type(error)(f"In {name}: {error}") from None
        vars(self).update(
            vars(limits), name=name, fun=fun, jac=jac, args=args, sparsity=sparsity, hess=hess
        )

    def __repr__(self) -> str:
        return self.name


def from_scipy(given: NonlinearConstraint | dict, position: int) -> Nonlinear:
    """Declare the item at this position of `constraints`."""
    if isinstance(given, NonlinearConstraint):
        name = f"the NonlinearConstraint at `constraints[{position}]`"
        sparsity, hess = (
            given.finite_diff_jac_sparsity,
            given.hess if callable(given.hess) else None,
        )
        return Nonlinear(name, given.fun, given.lb, given.ub, given.jac, (), sparsity, hess)
    name = f"the constraint dict at `constraints[{position}]`"
    for key in given:
        if key not in _KEYS:
            raise TypeError(f"In {name}, the key {key!r} is unknown; use {', '.join(_KEYS)}.")
    kind, args = given.get("type"), given.get("args", ())
    if not (isinstance(kind, str) and kind.lower() in _UPPER_LIMITS):
        raise ValueError(
            f'In {name}, `type` must be "eq" for fun(x) == 0 or "ineq" for fun(x) >= 0, '
            f"not {kind!r}."
        )
    if not isinstance(args, tuple | list | np.ndarray):
        raise TypeError(f"In {name}, `args` must be a tuple; for one argument, write ({args!r},).")
    upper = _UPPER_LIMITS[kind.lower()]
    return Nonlinear(name, given.get("fun"), 0.0, upper, given.get("jac"), tuple(args), None)
