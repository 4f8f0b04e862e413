"""The costs of a block of fits, and their Gauss-Newton models."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from lmsolve._batch.batch_domain import Domain
from lmsolve._batch.batch_model import BatchModel
from lmsolve._batch.empty_series import holds_noise_alone, typical_variance
from lmsolve._batch.stacks import dots, outers
from lmsolve._fitting import counts
from lmsolve._residuals.losses import RobustLoss
from lmsolve._types import EPS, Array

_SLICE = 16_000  # Values in one call of the model, so that its temporaries stay in the cache.


class Series(NamedTuple):
    """Real data, a row for each fit. Complex values take two columns each."""

    y: Array
    weights: Array | None  # One over sigma. For counts they only measure rounding.
    is_left_out: Array | None
    is_counts: bool = False


class Objectives:
    """Each method takes `fits`, the rows of the block to work on, and arrays for those alone."""

    def __init__(
        self,
        model: BatchModel,
        jacobian: Callable[..., Array] | None,
        series: Series,
        loss: RobustLoss | None,
        domain: Domain,
    ) -> None:
        self._model, self._jacobian, self._series = model, jacobian, series
        self.loss, self.domain = loss, domain
        self.is_differenced, self.is_counts = jacobian is None, series.is_counts
        self.is_fisher = False  # Whether counts are weighed by their variances.
        self._height = max(_SLICE // series.y.shape[1], 1)
        y = self._weighted(slice(None), series.y.copy())
        self.data_norms, self.counts = np.sqrt(dots(y, y)), np.full(len(y), y.shape[1])
        if series.is_left_out is not None:
            self.counts -= np.count_nonzero(series.is_left_out, axis=1)

    def evaluate(self, fits: Array, x: Array) -> tuple[Array, Array]:
        """Return the model's values and the costs, which are infinite where it is undefined."""
        values, costs = np.empty((len(fits), self._series.y.shape[1])), np.empty(len(fits))
        for part in self._slices(fits):
            values[part] = self._values(fits[part], x[part], is_checked=part.start == 0)
            costs[part] = self._costs(fits[part], values[part])
        return values, np.where(np.isnan(costs), np.inf, costs)

    def _costs(self, fits: Array, values: Array) -> Array:
        f = self.residuals(fits, values)
        return 0.5 * dots(f, f) if self.loss is None else self.loss.costs(f)

    def residuals(self, fits: Array, values: Array, offset: float = 0.0) -> Array:
        y = self._series.y[fits]
        if self.is_counts:
            return self._without_left_out(fits, counts.deviance_residuals(values, y, offset))
        return self._weighted(fits, values - y)

    def _linear_parts(self, fits: Array, values: Array) -> tuple[Array, Array | None]:
        """Return the residuals, and their slopes in the values unless those are the weights."""
        f = self.residuals(fits, values, counts.ZERO_OFFSET)
        if not self.is_counts:
            return f, None
        if not self.is_fisher:
            return f, counts.deviance_slopes(values, self._series.y[fits], f)
        roots = np.sqrt(counts.variances(values))
        f = counts.cost_slopes(values, self._series.y[fits]) * roots
        return self._without_left_out(fits, f), 1 / roots

    def is_empty(self, fits: Array, costs: Array) -> Array:
        """Return which series look like noise about a constant. `costs` has the whole block's."""
        if not len(fits):
            return np.zeros(0, dtype=bool)
        y = self._series.y[fits]
        weights = self._without_left_out(fits, np.ones(y.shape))
        if not self.is_counts:
            weights = self._weighted(fits, weights) ** 2
        level = dots(weights, self._without_left_out(fits, y.copy())) / weights.sum(axis=1)
        flat = np.broadcast_to(level[:, None], y.shape)
        scatter = self._without_left_out(fits, np.sqrt(weights) * (y - flat))
        variance, flat_costs = typical_variance(costs, self.counts), self._costs(fits, flat)
        return holds_noise_alone(scatter, self.counts[fits], flat_costs, costs[fits], variance)

    def linearise(
        self, fits: Array, x: Array, values: Array, steps: Array, caution: Array
    ) -> tuple[Array, Array]:
        """Return the Hessians and gradients in the free variables. `values` has the whole block's.

        Under a robust loss, each residual keeps at least the share `caution` of the curvature that
        reweighted least squares would give it.
        """
        count, n = len(fits), len(self.domain.free)
        hessian, gradient = np.empty((count, n, n)), np.empty((count, n))
        for part, f, columns, lengths in self.jacobians(fits, x, values, steps):
            if self.loss is not None:
                slope, curvature = self.loss.weights(f)
                least = np.maximum(caution[part, None] * slope, EPS)
                roots = np.sqrt(np.maximum(curvature, least))
                columns *= roots[:, None]
                f *= slope / roots
            hessian[part] = columns @ columns.mT / outers(lengths)
            gradient[part] = (columns @ f[..., None])[..., 0] / lengths
        return hessian, gradient

    def jacobians(
        self, fits: Array, x: Array, values: Array, steps: Array
    ) -> Iterator[tuple[slice, Array, Array, Array]]:
        """Yield slices of the fits, with their residuals, their columns, and each one's divisor."""
        free = self.domain.free
        n, lengths = len(free), np.ones(steps.shape)
        if self._jacobian is None:
            base, probes = self.domain.part(fits).probes(x, steps)
            lengths = probes[:, np.arange(n), free] - base[:, free]
            is_shifted = (base != x).any(axis=1)
        for part in self._slices(fits):
            rows, here = fits[part], values[fits[part]]
            f, slopes = self._linear_parts(rows, here)
            if self._jacobian is None:
                if (shifted := is_shifted[part]).any():
                    here[shifted] = self._values(rows[shifted], base[part][shifted])
                columns = np.empty((n, *here.shape))
                for j in range(n):
                    np.subtract(self._values(rows, probes[part, j]), here, out=columns[j])
            else:
                given = (
                    self._jacobian(rows, x[part], is_checked=part.start == 0) @ self.domain.basis
                )
                columns = np.ascontiguousarray(given.transpose(2, 0, 1)).view(float)
            if slopes is None:
                columns = self._weighted(rows, columns)
            else:
                columns = self._without_left_out(rows, np.multiply(columns, slopes, out=columns))
            yield part, f, columns.transpose(1, 0, 2), lengths[part]

    def difference_errors(self, fits: Array, x: Array, values: Array, steps: Array) -> Array:
        """Estimate the norm of the error in one difference, from noise and curvature together.

        It is the second difference along a line on which every variable takes its step.
        """
        half = (x + steps @ self.domain.basis.T) - x  # As rounded, so that the middle is exact.
        domain = self.domain.part(fits)
        far = domain.project(x + 2 * half)
        middle, errors = domain.project((x + far) / 2), np.empty(len(fits))
        for part in self._slices(fits):
            bend = values[fits[part]] - 2 * self._values(fits[part], middle[part])
            bend = self._weighted(fits[part], bend + self._values(fits[part], far[part]))
            errors[part] = 0.5 * np.sqrt(dots(bend, bend))
        return errors

    def _slices(self, fits: Array) -> Iterator[slice]:
        return (slice(first, first + self._height) for first in range(0, len(fits), self._height))

    def _values(self, fits: Array, x: Array, is_checked: bool = False) -> Array:
        values = self._model(fits, x, is_checked=is_checked)
        return values if values.dtype == float else np.ascontiguousarray(values).view(float)

    def _weighted(self, fits: Array | slice, differences: Array) -> Array:
        if self._series.weights is not None:
            differences *= self._series.weights[fits]
        return self._without_left_out(fits, differences)

    def _without_left_out(self, fits: Array | slice, entries: Array) -> Array:
        if self._series.is_left_out is not None:  # The model need not be defined there.
            np.copyto(entries, 0.0, where=self._series.is_left_out[fits])
        return entries
