"""Values that carry units are converted or refused, and never stripped of them in silence."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import lmsolve as lm

SIZES = {"volt": 1.0, "millivolt": 1e-3, "microvolt": 1e-6}


def factor(old, new):
    if old == new:
        return 1.0
    if old not in SIZES or new not in SIZES:
        raise TypeError(f"Cannot convert from '{old}' to '{new}'.")
    return SIZES[old] / SIZES[new]


class AstropyLike(np.ndarray):
    """A subclass of the array, which `numpy.asarray` strips of its unit."""

    def __new__(cls, values, unit):
        quantity = np.asarray(values).view(cls)
        quantity.unit = unit
        return quantity

    def __array_finalize__(self, source):
        self.unit = getattr(source, "unit", None)

    @property
    def value(self):
        return np.asarray(self)

    def to_value(self, unit=None):
        return self.value * factor(self.unit, unit or self.unit)

    def to(self, unit):
        return AstropyLike(self.to_value(unit), unit)

    def __sub__(self, other):
        if not isinstance(other, AstropyLike):
            raise TypeError("A plain number cannot be subtracted from a quantity.")
        return AstropyLike(self.value - other.to_value(self.unit), self.unit)


class PintLike:
    """A wrapper of an array, which `numpy.asarray` unwraps."""

    def __init__(self, magnitude, units):
        self.magnitude, self.units = np.asarray(magnitude), units
        self.shape, self.ndim = self.magnitude.shape, self.magnitude.ndim

    def to(self, units):
        return PintLike(self.magnitude * factor(self.units, units), units)

    def __array__(self, dtype=None, copy=None):
        return np.array(self.magnitude, dtype=dtype, copy=copy)

    def __len__(self):
        return len(self.magnitude)

    def __getitem__(self, key):
        return PintLike(self.magnitude[key], self.units)

    def __sub__(self, other):
        if not isinstance(other, PintLike):
            raise TypeError("A plain number cannot be subtracted from a quantity.")
        return PintLike(self.magnitude - other.to(self.units).magnitude, self.units)


pytestmark = [
    pytest.mark.parametrize("function", ["curve_fit", "fit", "fit_many"]),
    pytest.mark.parametrize("Quantity", [AstropyLike, PintLike]),
]

T = np.linspace(0, 5, 50)
VOLTS = 2 * np.exp(-0.7 * T) + 0.02 * np.random.default_rng(0).standard_normal(len(T))
SIGMA = np.linspace(0.01, 0.04, len(T))


def discharge(t, height, rate):
    return height * np.exp(-rate * t)


def discharge_in(unit, Quantity):
    return lambda t, height, rate: Quantity(discharge(t, height, rate), unit)


def volts_for(function):
    return np.array([VOLTS, 2 * VOLTS, 3 * VOLTS]) if function == "fit_many" else VOLTS


def fitted(function, model, y, **given):
    found = getattr(lm, function)(model, T, y, **given)
    return found if function == "curve_fit" else (found.params, found.covariance)


def assert_same(found, expected):
    assert_allclose(found[0], expected[0], rtol=1e-5)
    assert_allclose(found[1], expected[1], rtol=1e-3)


def assert_refused(units, function, model, y, **given):
    with pytest.raises((TypeError, ValueError), match="unit") as caught:
        fitted(function, model, y, **given)
    assert set(units) <= set(re.findall(r"\w+", str(caught.value)))


@pytest.mark.parametrize("unit", ["volt", "millivolt"])
def test_data_are_compared_with_the_model_in_one_unit(unit, function, Quantity):
    y = volts_for(function)
    found = fitted(function, discharge_in("volt", Quantity), Quantity(y, "volt").to(unit))
    assert_same(found, fitted(function, discharge, y))


@pytest.mark.parametrize("sigma", [SIGMA, 0.02], ids=["each", "one"])
def test_sigma_is_converted_too(sigma, function, Quantity):
    y = volts_for(function)
    found = fitted(
        function,
        discharge_in("volt", Quantity),
        Quantity(1e3 * y, "millivolt"),
        sigma=Quantity(1e6 * sigma, "microvolt"),
        absolute_sigma=True,
    )
    assert_same(found, fitted(function, discharge, y, sigma=sigma, absolute_sigma=True))


def test_data_with_a_unit_are_refused_if_the_model_has_none(function, Quantity):
    y = Quantity(1e3 * volts_for(function), "millivolt")
    assert_refused(["millivolt"], function, discharge, y)


def test_a_model_with_a_unit_is_refused_if_the_data_have_none(function, Quantity):
    assert_refused(["volt"], function, discharge_in("volt", Quantity), volts_for(function))


def test_sigma_with_a_unit_is_refused_if_nothing_else_has_one(function, Quantity):
    sigma = Quantity(1e3 * SIGMA, "millivolt")
    assert_refused(["millivolt"], function, discharge, volts_for(function), sigma=sigma)


def test_units_that_do_not_convert_are_refused(function, Quantity):
    y = Quantity(volts_for(function), "ampere")
    assert_refused(["volt", "ampere"], function, discharge_in("volt", Quantity), y)
