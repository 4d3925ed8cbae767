"""Quantities of astropy or pint, recognised without importing either."""

from collections.abc import Hashable
from typing import TypeAlias

import numpy as np

from jaxband._inputs.tables import Foreign

#: A unit of either library, or None for plain numbers.
Unit: TypeAlias = Hashable


def unit_of(value: Foreign) -> Unit:
    """The unit of a quantity or of a table's column. A frame's column named "unit" is not one."""
    kind = type(value)
    names = [name for name in ("unit", "units") if hasattr(kind, name) and hasattr(kind, "to")]
    return getattr(value, names[0]) if names else None


def has_units(value: Foreign) -> bool:
    """Whether the value is a quantity, or a list that begins or ends with one."""
    if isinstance(value, list | tuple):
        return any(map(has_units, value if len(value) <= 64 else (value[0], value[-1])))
    return unit_of(value) is not None


def magnitude(value: Foreign) -> Foreign:
    """The numbers of a quantity, in its own unit."""
    if unit_of(value) is None:
        return value
    return value.magnitude if hasattr(value, "magnitude") else value.value


def _require_known(name: str, *units: Unit) -> None:
    for unit in units:
        if type(unit).__name__ == "UnrecognizedUnit":
            raise ValueError(
                f"{name} cannot be converted, since astropy does not know the unit {str(unit)!r}. "
                f"Give {name} as plain numbers in the data's units."
            )


def product(first: Foreign, second: Foreign, name: str) -> Unit:
    """The unit of a covariance between two columns."""
    if first is None or second is None:
        return None
    _require_known(name, first, second)
    try:
        return first * second
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} cannot be converted, since the units {first} and {second} have no product. "
            f"Give {name} as plain numbers in the data's units."
        ) from None


def in_unit(value: Foreign, unit: Unit, name: str) -> Foreign:
    """The numbers of a quantity in another unit. Plain numbers are taken to be in it already."""
    own = unit_of(value)
    if own is None:
        return value
    if type(own) is type(unit) and own == unit:
        return magnitude(value)
    _require_known(name, own, unit)
    try:
        converted = magnitude(value.to("" if unit is None else unit))
    except (TypeError, ValueError):
        wanted = "plain numbers are wanted" if unit is None else f"the data are in {unit}"
        raise ValueError(
            f"{name} has the unit {own}, but {wanted}. Convert it, or give the data that unit."
        ) from None
    # An astropy column loses its mask in the conversion.
    return np.ma.array(converted, mask=value.mask) if np.ma.isMaskedArray(value) else converted
