"""`fit_many`."""

import math
from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from lmsolve._batch import batch_arguments
from lmsolve._batch.blocks import BlockFitter, fit_arrays
from lmsolve._batch.dask_fits import as_given, fit_lazily, is_lazy
from lmsolve._batch.fits import Fits
from lmsolve._batch.job import Job, SeriesBlock
from lmsolve._batch.joint_fit import joint_fit, shared_positions
from lmsolve._checks import flag, warn
from lmsolve._fitting.fit_data import is_poisson
from lmsolve._fitting.parameters import parameter_names
from lmsolve._fitting.quantities import in_unit_of_data
from lmsolve._sets.names import with_positions


def fit_many(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    *,
    constraints: Any = None,
    bounds: Any = (-np.inf, np.inf),
    sigma: Any = None,
    absolute_sigma: bool = False,
    jac: Any = None,
    nan_policy: str | None = None,
    vectorized: bool | None = None,
    n_jobs: int | None = None,
    progress: bool = False,
    noise: str = "normal",
    shared: Sequence[str] | None = None,
    xdata_per_series: bool = False,
    **solver_arguments: Any,
) -> Fits:
    """Fit a model to each series along the last axis of `ydata`, as `fit` would one by one.

    `f` and `jac` are called only inside the set.

    Parameters
    ----------
    f : callable
        The model, ``f(xdata, *params)``.
    xdata : array_like or object
        As for `curve_fit`. All the series share it, unless `xdata_per_series` is true.
    ydata : array_like or Dask array, shape (..., m)
        The measurements, which may be complex or masked. If it is a Dask array, nothing is fitted
        until the results are computed.
    p0 : array_like, dict or None
        The starts, which broadcast to (..., n). The values of a dict broadcast to (...).
    constraints, absolute_sigma, jac, noise
        As for `curve_fit`. All the series share them.
    bounds
        As for `curve_fit`. For a box for each series, lb and ub broadcast to (..., n), or the
        limits in a dict to (...).
    sigma : array_like or None
        The standard deviations, which broadcast to `ydata`.
    nan_policy : {"raise", "omit"} or None
        For a NaN in a series, None fails that fit, "omit" drops the point, and "raise" raises.
    vectorized : bool or None
        Whether `f` takes each parameter as a column of shape (k, 1), and returns shape (k, m).
        None finds out, by comparing its values for columns with those for numbers.
    n_jobs : int or None
        The number of workers, as in joblib; -1 uses every core.
    progress : bool
        Whether to show a progress bar.
    shared : list of str or None
        The parameters that take one value for all the series, by one joint fit. On a Dask array
        they are found at once, and the rest stays lazy. No constraint may tie them to the others.
    xdata_per_series : bool
        Whether `xdata` has the leading axes of `ydata`, and each series sees its own part. With
        columns of parameters, the series are along the last axis but one of the `xdata` of `f`.
    **solver_arguments
        As for `curve_fit`, such as `loss` and `max_nfev`.

    Returns
    -------
    Fits
        Arrays over the leading axes of `ydata`.

    Raises
    ------
    ValueError
        If what the series share is invalid, or the set is empty.

    Warns
    -----
    OptimizeWarning
        Once, if some series could not be fitted. On a Dask array, once for each such chunk.

    Examples
    --------
    >>> import numpy as np
    >>> from lmsolve import NonNegative, fit_many
    >>> def decay(t, height, rate):
    ...     return height * np.exp(-rate * t)
    >>> t = np.linspace(0, 2, 20)
    >>> fits = fit_many(decay, t, [decay(t, 3, 1), decay(t, 5, 2)], constraints=NonNegative())
    >>> fits.params.round(6), fits.success
    (array([[3., 1.], [5., 2.]]), array([ True,  True]))
    """
    if not callable(f):
        raise TypeError(f"`f` must be a function of xdata and the parameters, not {f!r}.")
    if not (n_jobs is None or (isinstance(n_jobs, Integral) and n_jobs != 0)):
        raise ValueError(f"`n_jobs` must be None, a count, or -1 for all cores, not {n_jobs!r}.")
    f, jac, ydata, sigma = in_unit_of_data(f, jac, ydata, sigma)
    progress, ydata = flag(progress, "progress"), batch_arguments.numbers(ydata, "ydata")
    if ydata.ndim == 0 or ydata.shape[-1] == 0:
        raise ValueError(f"`ydata` must have points along its last axis, not shape {ydata.shape}.")
    if "sigma_x" in solver_arguments:
        raise TypeError("`fit_many` takes no `sigma_x`; call `fit` for each series.")
    is_counts, shape = is_poisson(noise, sigma, solver_arguments.get("loss")), ydata.shape[:-1]
    starts, box, boxes = batch_arguments.starts_and_boxes(f, p0, bounds, shape)
    names, own_x, x_shape = parameter_names(f, starts.shape[-1]), None, None
    positions = shared_positions(shared, names)
    if flag(xdata_per_series, "xdata_per_series"):
        xdata, (own_x, x_shape) = None, batch_arguments.own_xdata(xdata, shape)
    batch_arguments.require_broadcast(
        starts, "p0", (*shape, len(names)), "one start, or one a series"
    )
    if sigma is not None:
        sigma = batch_arguments.numbers(sigma, "sigma")
        batch_arguments.require_broadcast(
            sigma, "sigma", ydata.shape, "it holds standard deviations"
        )
    job = Job(
        f=f,
        xdata=xdata.compute() if is_lazy(xdata) else xdata,
        names=names,
        constraints=with_positions(constraints, names),
        box=box,
        absolute_sigma=bool(absolute_sigma),
        jac=jac,
        method=solver_arguments.pop("method", None),
        check_finite=solver_arguments.pop("check_finite", None),
        nan_policy=nan_policy,
        vectorized=None if vectorized is None else flag(vectorized, "vectorized"),
        settings=solver_arguments,
        is_counts=is_counts,
        x_shape=x_shape,
    )
    stack = SeriesBlock(ydata, starts, sigma, own_x, *boxes)
    if is_lazy(ydata):
        if progress or n_jobs not in (None, 1):
            warn("`n_jobs` and `progress` do nothing for a Dask array; its scheduler has its own.")
    else:
        stack = stack.mapped(lambda each: each.compute() if is_lazy(each) else each)
    batch_arguments.rehearse(job, stack, has_shared=len(positions) > 0)
    job = as_given(job) if is_lazy(ydata) else job
    fitter: BlockFitter = job
    if len(positions) and math.prod(shape):
        fitter, stack = joint_fit(job, positions, stack, n_jobs)

    if is_lazy(ydata):
        records = fit_lazily(fitter, stack)
    elif progress:
        from tqdm.auto import tqdm  # Kept out of `import lmsolve`.

        with tqdm(total=math.prod(shape), unit="fit") as bar:
            records = fit_arrays(fitter, *stack, n_jobs=n_jobs, advance=bar.update)
    else:
        records = fit_arrays(fitter, *stack, n_jobs=n_jobs)
    return Fits(names, *(records[field] for field in records.dtype.names))


fit_many.__module__ = "lmsolve"
