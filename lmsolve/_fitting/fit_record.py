"""What a `Fit` keeps of its problem, and how that survives pickling."""

import pickle
from contextlib import suppress
from typing import Any, NamedTuple

from lmsolve._fitting.estimate import FitProblem
from lmsolve._fitting.fit_data import Data
from lmsolve._residuals.packing import Packing
from lmsolve._types import Array

_UNSTORED = {"callback", "workers", "options", "verbose"}  # Settings that a profile does not use.


class Record(NamedTuple):
    is_counts: bool = False
    sigma_x: Array | None = None
    # Once pickled, it stays as bytes until it is needed, so a Fit opens without the user's code.
    problem: FitProblem | bytes | None = None

    def stored(self) -> dict[str, Any]:
        """Return plain data. Differences replace a `jac` that cannot be pickled."""
        problem, state = self.problem, {"is_counts": self.is_counts, "sigma_x": self.sigma_x}
        if not isinstance(problem, FitProblem):
            return state | {"problem": problem}
        data = problem.data._asdict() | {
            "packing": problem.data.packing and tuple(problem.data.packing)
        }
        settings = {key: problem.settings[key] for key in problem.settings.keys() - _UNSTORED}
        for jac in problem.jac, None:
            with suppress(Exception):  # Each kind of object refuses in its own way.
                plain = problem._asdict() | {"data": data, "jac": jac, "settings": settings}
                return state | {"problem": pickle.dumps(plain)}
        return state

    def opened(self) -> FitProblem | None:
        if not isinstance(self.problem, bytes):
            return self.problem
        try:
            plain = pickle.loads(self.problem)
        except Exception:
            return None
        packing = plain["data"]["packing"]
        data = Data(**plain["data"] | {"packing": packing and Packing(*packing)})
        return FitProblem(**plain | {"data": data})


NO_RECORD = Record()
