"""Turn `method` and `options` into the iteration to run, and what it needs."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from lmsolve._methods.endgame import levenberg_marquardt
from lmsolve._methods.run import Ending, Run
from lmsolve._solve.arguments import known_keys, one_of
from lmsolve._types import Array


class Method(NamedTuple):
    iterate: Callable[[Run], Ending]
    maxiter: Any = None
    fatol: float | None = None
    backend: str = "auto"
    projection_maxiter: int | None = None


def choose_method(method: Any, options: Any, x_scale: Array | None) -> Method:
    one_of(method, "method", ("lm", "trf", "dogbox"))
    settings = known_keys(options, "options", ("maxiter",))
    return Method(partial(levenberg_marquardt, x_scale=x_scale), settings.get("maxiter"))
