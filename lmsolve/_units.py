"""Quantities of the units libraries, such as astropy and pint, which NumPy would strip silently."""

from typing import Any

import numpy as np

from lmsolve._errors import UnitError

_PLAIN = "1"  # Every library reads this as the unit of a plain number.
_NO_DIMENSION = "", "dimensionless"


def unit_of(value: Any) -> Any:
    """Return the unit of a quantity, or of a sequence's first entry, or None."""
    if type(value) is np.ndarray:
        return None
    if isinstance(value, list | tuple):
        return unit_of(value[0]) if value else None
    if not callable(getattr(value, "to", None)):  # A mere label, as in xarray, converts nothing.
        return None
    unit = getattr(value, "unit", None)
    return getattr(value, "units", None) if unit is None else unit


def in_unit(value: Any, unit: Any, name: str, other: str) -> Any:
    """Return the numbers of `value` in `unit`, which is that of `other`. None means no unit."""
    if (own := unit_of(value)) is None and unit is None:
        return value
    if isinstance(value, list | tuple):
        return [in_unit(entry, unit, name, other) for entry in value]
    try:
        if own is None and str(unit) in _NO_DIMENSION:
            return value
        converted = value.to(_PLAIN if unit is None else unit)
    except Exception:  # Each library has errors of its own.
        first, second = (f"the unit {u}" if u is not None else "no unit" for u in (own, unit))
        raise UnitError(
            f"{name} has {first}, but {other} has {second}. Give both units that convert, or "
            "pass plain numbers for both."
        ) from None
    numbers = getattr(converted, "magnitude", getattr(converted, "value", converted))
    return numbers if unit_of(numbers) is None else np.asarray(numbers)


def require_no_unit(value: Any, name: str, remedy: str) -> None:
    if str(unit_of(value)) not in ("None", *_NO_DIMENSION):
        raise UnitError(f"`{name}` has the unit {unit_of(value)}, which would be lost. {remedy}")
