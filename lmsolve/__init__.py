"""Least squares and nonsmooth equations under any convex constraints."""

from typing import TYPE_CHECKING, Any

from lmsolve._batch.fit_many import fit_many
from lmsolve._batch.fits import Fits
from lmsolve._cave import solve_cave
from lmsolve._complementarity.solve_complementarity import solve_complementarity
from lmsolve._errors import InfeasibleError
from lmsolve._fitting.curve_fit import curve_fit, fit
from lmsolve._fitting.fit_result import Fit
from lmsolve._geometry.region import Projection
from lmsolve._regions.projector import Projector, project
from lmsolve._sets.curved import PSD, Ball, SecondOrderCone
from lmsolve._sets.custom import Convex, Oracle
from lmsolve._sets.polyhedral import Box, Linear, Monotone, NonNegative, Simplex
from lmsolve._solve.solve_constrained import solve_constrained
from lmsolve._status import Status

if TYPE_CHECKING:
    from lmsolve._estimator.regressor import CAVERegressor

__all__ = [
    "PSD",
    "Ball",
    "Box",
    "CAVERegressor",
    "Convex",
    "Fit",
    "Fits",
    "InfeasibleError",
    "Linear",
    "Monotone",
    "NonNegative",
    "Oracle",
    "Projection",
    "Projector",
    "SecondOrderCone",
    "Simplex",
    "Status",
    "curve_fit",
    "fit",
    "fit_many",
    "project",
    "solve_cave",
    "solve_complementarity",
    "solve_constrained",
]


def __getattr__(name: str) -> Any:
    if name == "CAVERegressor":  # On first use, since scikit-learn is slow to import.
        from lmsolve._estimator.regressor import CAVERegressor

        return CAVERegressor
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*__all__, *(name for name in globals() if name.startswith("__"))})
