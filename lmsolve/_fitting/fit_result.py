"""`Fit`."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import InitVar, dataclass, fields
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.optimize import OptimizeResult
from scipy.special import ndtr, ndtri, stdtrit

from lmsolve._checks import number_copy, one_of, require_finite
from lmsolve._fitting import fit_plot, fit_summary
from lmsolve._fitting.confidence_band import count_band, curve_error
from lmsolve._fitting.fit_data import model_input
from lmsolve._fitting.fit_record import NO_RECORD, Record
from lmsolve._fitting.profile import profile_intervals
from lmsolve._linalg.matrices import as_dense
from lmsolve._status import Status
from lmsolve._types import Array

# Pickles of every earlier format must still open: convert them in `__setstate__`.
_FORMAT = 2


@dataclass(eq=False, repr=False, kw_only=True)
class Fit:
    """A fitted model and its uncertainty, as `fit` returns it. It prints as a table.

    The errors are those of the linearised model, given that the active constraints stay active.

    Attributes
    ----------
    names : tuple of str
        The parameters' names, from the model's signature.
    params, stderr : ndarray, shape (n,)
        The estimates and their standard errors.
    covariance : ndarray, shape (n, n)
        The covariance on the active face.
    flags : tuple of str
        For each parameter "", or why it has no standard error: "fixed" by equal bounds, "at bound"
        or "held" by other constraints, all with NaN; or "unidentified" by the data, with inf.
    dof : int
        The number of points, less the number of free directions that the data determine.
    noise_scale : float
        The factor on `sigma` that matches the residuals, or 1 with `absolute_sigma`. Without
        `sigma`, it is the standard deviation of the noise.
    absolute_sigma : bool
        Whether the noise is known, as it is for counts. Intervals then use the normal distribution,
        not Student's t.
    bounds : ndarray, shape (2, n)
        Lower and upper bounds that hold on the set.
    model, xdata, ydata, sigma
        What was fitted, without omitted points. `sigma` holds standard deviations, or is None.
        Masked points stay, masked. For complex data, `sigma` has the errors of the two parts.
    band_probes, band_weights : ndarray
        The pairs of parameter vectors, all in the set, at which a band calls the model, and the
        weights of their differences.
    result : scipy.optimize.OptimizeResult
        The result of `solve_constrained`, on the weighted residuals. For counts, its `cost` is half
        the deviance.
    x_fitted : ndarray or None
        With `sigma_x`, the adjusted `xdata`.

    Examples
    --------
    >>> from lmsolve import fit
    >>> found = fit(lambda x, slope: slope * x, [1, 2, 3, 4], [2.1, 3.9, 6.2, 7.9])
    >>> found.names, found.conf_int().round(2)
    (('slope',), array([[1.91, 2.09]]))
    >>> [part.round(1) for part in found.predict([5], band="confidence")]
    [array([10.]), array([9.6]), array([10.5])]
    """

    __module__ = "lmsolve"

    names: tuple[str, ...]
    params: Array
    covariance: Array
    flags: tuple[str, ...]
    dof: int
    noise_scale: float
    absolute_sigma: bool
    bounds: Array
    model: Callable[..., Any] | None
    xdata: Any
    ydata: Array
    sigma: Array | None
    band_probes: Array
    band_weights: Array
    result: OptimizeResult
    x_fitted: Any = None
    if TYPE_CHECKING:
        _record: Record = NO_RECORD
    else:  # It is no field, but `dataclasses.replace` passes it on.
        _record: InitVar[Record] = NO_RECORD

        def __post_init__(self, _record: Record) -> None:
            self._record = _record

    @property
    def stderr(self) -> Array:
        """The standard error of each parameter."""
        return np.sqrt(self.covariance.diagonal())

    def conf_int(self, level: float = 0.95, *, method: str = "linear") -> Array:
        """Return a confidence interval for each parameter.

        Parameters
        ----------
        level : float
            The confidence, between 0 and 1.
        method : {"linear", "profile"}
            "linear" takes a multiple of `stderr`. "profile" finds where the cost, minimised over
            the other parameters within the set, has risen by the level's quantile.

        Returns
        -------
        ndarray, shape (n, 2)
            Linear ends are cut to `bounds`, and are NaN for a parameter that constraints hold
            still. A profile ends with the set at the latest, and is infinite if nothing ends it.

        Raises
        ------
        ValueError
            For a profile, if the model or the constraints were lost in pickling.
        """
        one_of(method, "method", ("linear", "profile"))
        quantile = self._quantile(level)
        if method == "linear":
            half = quantile * self.stderr
            return np.clip([self.params - half, self.params + half], *self.bounds).T
        if self.model is None or (problem := self._record.opened()) is None:
            raise ValueError(
                "This Fit was stored without its model or its constraints, which a profile needs; "
                "fit again."
            )
        return profile_intervals(self, problem, quantile)

    def predict(
        self, xdata: Any = None, *, band: str | None = None, level: float = 0.95, sigma: Any = None
    ) -> Any:
        """Return the fitted curve, and if asked a pointwise band around it.

        Parameters
        ----------
        xdata : array_like, object or None
            Where to evaluate the model; by default at the data.
        band : {"confidence", "prediction"} or None
            A band for the true curve, or for a new measurement at an exact x.
        level : float
            The band's confidence, between 0 and 1.
        sigma : array_like or None
            The errors of the new measurements, on the scale of the fit's `sigma`. A prediction
            band at new points needs it if the fit's `sigma` was an array.

        Returns
        -------
        ndarray, or with `band` a tuple (values, lower, upper)
            The band is infinite where the curve depends on what the data cannot identify.
        """
        one_of(band, "band", (None, "confidence", "prediction"))
        curve = partial(self._curve, self.xdata if xdata is None else model_input(xdata))
        values = curve(self.params)
        if band is None:
            return values
        if band == "prediction" and self._record.is_counts:
            if sigma is not None:
                raise ValueError("The model gives the errors of new counts; leave out `sigma`.")
            error = curve_error(curve, values, self.band_probes, self.band_weights)
            return values, *count_band(values, error, 2 * float(ndtr(-self._quantile(level))))
        noise = self._deviations(sigma, xdata is None, values.shape) if band == "prediction" else 0
        stretch = self._quantile(level) * self.noise_scale

        def half_width(part: Callable[[Any], Any], part_noise: Any) -> Array:
            probes, weights = self.band_probes, self.band_weights
            error = curve_error(lambda p: part(curve(p)), part(values), probes, weights)
            if stretch == np.inf:
                return np.full(values.shape, np.inf)
            return stretch * np.hypot(error, part_noise)

        half = half_width(np.real, np.real(noise))
        if np.iscomplexobj(values):  # Each part has a band of its own.
            half = half.astype(complex)
            half.imag = half_width(np.imag, np.imag(noise) if np.iscomplexobj(noise) else noise)
        return values, values - half, values + half

    def plot(
        self, axes: Any = None, *, band: str | None = "confidence", level: float = 0.95
    ) -> Any:
        """Draw the data, the fit and its band, above the residuals. It needs matplotlib.

        Parameters
        ----------
        axes : pair of matplotlib Axes, or None
            Where to draw the fit and the residuals; by default in a new figure.
        band, level
            As for `predict`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return fit_plot.draw(self, axes, band, level)

    def summary(self, level: float = 0.95) -> str:
        """Return the table of parameters, with intervals of confidence `level`, as text."""
        return fit_summary.as_text(self, level)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return fit_summary.as_html(self, 0.95)

    def __copy__(self) -> "Fit":
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> "Fit":
        """Unlike a pickle, a copy can keep any function."""
        twin = object.__new__(type(self))
        vars(twin).update(
            {k: v if k == "_record" else deepcopy(v, memo) for k, v in vars(self).items()}
        )
        return twin

    def __getstate__(self) -> dict[str, Any]:
        result = {
            **self.result,
            "status": int(self.result.status),
            "jac": as_dense(self.result.jac),
        }
        state = {field.name: getattr(self, field.name) for field in fields(self)}
        return state | {"format": _FORMAT, "result": result, "record": self._record.stored()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format"] > _FORMAT:
            raise ValueError(
                "This Fit was saved by a later release of lmsolve; upgrade to open it."
            )
        state = {"x_fitted": None, "record": {}} | state  # Format 1 has neither.
        self._record = Record(**state["record"])
        for field in fields(self):
            setattr(self, field.name, state[field.name])
        self.result = OptimizeResult(state["result"], status=Status(state["result"]["status"]))

    def _curve(self, xdata: Any, params: Array) -> Array:
        if self.model is None:
            raise ValueError("This Fit has no model; assign the function to its `model` first.")
        return number_copy(self.model(xdata, *params), "f(xdata)")

    def _quantile(self, level: float) -> float:
        if not (isinstance(level, Real) and 0 < level < 1):
            raise ValueError(f"`level` must be between 0 and 1, such as 0.95, not {level!r}.")
        if self.absolute_sigma:
            return float(ndtri(0.5 + level / 2))
        return float(stdtrit(self.dof, 0.5 + level / 2)) if self.dof else np.inf

    def _deviations(self, sigma: Any, at_data: bool, shape: tuple[int, ...]) -> Array | float:
        if sigma is not None:
            require_finite(given := number_copy(sigma, "sigma"), "sigma")
            if given.size != 1 and given.shape != shape:
                raise ValueError(f"`sigma` must be one number or of shape {shape}: {given.shape}.")
            return given
        if self.sigma is None or np.ndim(self.sigma) == 0:
            return 1.0 if self.sigma is None else self.sigma
        if not at_data:
            raise ValueError(
                "The fit had an error for each point, so a prediction band at new points needs "
                "their `sigma` too."
            )
        return np.ma.filled(self.sigma, np.nan).reshape(self.ydata.shape)
