"""Quantities of astropy or pint, recognised without importing either."""

from typing import TypeAlias

from jaxtyping import PyTree

#: A unit of either library, or None for plain numbers.
Unit: TypeAlias = PyTree


def unit_of(value: PyTree) -> Unit:
    """The unit of a quantity or of a table's column. A frame's column named "unit" is not one."""
    kind = type(value)
    names = [name for name in ("unit", "units") if hasattr(kind, name) and hasattr(kind, "to")]
    return getattr(value, names[0]) if names else None


def has_units(value: PyTree) -> bool:
    """Whether the value is a quantity, or a list that begins or ends with one."""
    if isinstance(value, list | tuple):
        return any(map(has_units, value if len(value) <= 64 else (value[0], value[-1])))
    return unit_of(value) is not None


def magnitude(value: PyTree) -> PyTree:
    """The numbers of a quantity, in its own unit."""
    if unit_of(value) is None:
        return value
    return value.magnitude if hasattr(value, "magnitude") else value.value


def in_unit(value: PyTree, unit: Unit, name: str) -> PyTree:
    """The numbers of a quantity in another unit. Plain numbers are taken to be in it already."""
    own = unit_of(value)
    if own is None:
        return value
    try:
        return magnitude(value.to("" if unit is None else unit))
    except (TypeError, ValueError):
        wanted = "plain numbers are wanted" if unit is None else f"the data are in {unit}"
        raise ValueError(
            f"{name} has the unit {own}, but {wanted}. Convert it, or give the data that unit."
        ) from None
