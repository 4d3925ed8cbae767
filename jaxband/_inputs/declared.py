"""Checks of `bounds`, `periodic`, `dependence` and `resolution`."""

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from jaxband._inputs import arrays, options
from jaxband._inputs.header import Header, some_columns
from jaxband._inputs.tables import Foreign
from jaxband._inputs.units import in_unit
from jaxband._sample.domain import HIGH, LOW, periods_of
from jaxband._types import DataOptions, Numbers
from jaxband._xla.placement import namespace

# Periodic columns. Each triples the work of a kernel sum.
_MOST_PERIODS = 4


class Declared(eqx.Module):
    """What the caller said about the data, in their own coordinates; in float64 on the host."""

    #: The low and the high end of each column's walls or period. Zero where there is none.
    ends: Float[Numbers, "2 d"]
    #: NaN where the step is to be detected.
    steps: Float[Numbers, " d"]
    walls: tuple[tuple[int, int], ...] = eqx.field(static=True)
    periodic: tuple[int, ...] = eqx.field(static=True)
    #: The columns whose step was given, and may be positive.
    rounded: tuple[int, ...] = eqx.field(static=True)
    dependence: str | None = eqx.field(static=True)

    @property
    def has_ends(self) -> Bool[np.ndarray, "2 d"]:
        """Which of `ends` are walls or a period's."""
        columns = range(self.ends.shape[1])
        return np.array(
            [[j in self.periodic or (e, j) in self.walls for j in columns] for e in (LOW, HIGH)]
        )

    @property
    def serial(self) -> bool:
        """Whether the rows are a series."""
        return self.dependence == "serial"

    def known_steps(self) -> Float[np.ndarray, " d"]:
        """The steps for checks on the host, to which traced ones are as good as not given."""
        return (
            self.steps if isinstance(self.steps, np.ndarray) else np.full(len(self.steps), np.nan)
        )

    def periods(self) -> Float[Numbers, " d"]:
        """Each column's period, or zero."""
        return periods_of(self.ends, self.periodic)

    def intervals(self, column: int) -> tuple[list[Numbers | None], tuple[Numbers, ...] | None]:
        """The column's entries for `bounds` and for `periodic`."""
        pair = [self.ends[end, column] if (end, column) in self.walls else None for end in (0, 1)]
        return pair, tuple(self.ends[:, column]) if column in self.periodic else None


def _is_known(number: Numbers | float) -> bool:
    """Whether the host has the number, and so checks it. A program checks the others."""
    return namespace(number) is np


def _number(value: Foreign, name: str, column: int, header: Header) -> Numbers:
    number = arrays.to_numbers(in_unit(value, header.unit(column), name), name)
    if number.shape or (_is_known(number) and np.isnan(number)):
        raise ValueError(
            f"{name} has {arrays.brief(value)} for column {header.name(column)}, where one number "
            "or None is wanted."
        )
    return number.astype(np.float64) if _is_known(number) else number


def _interval(pair: Foreign, name: str, column: int, header: Header) -> dict[int, Numbers]:
    """The finite ones among a column's low and high end."""
    scalar = not hasattr(pair, "__len__") or getattr(pair, "ndim", 1) == 0
    if scalar or len(pair) != 2:
        raise ValueError(
            f"{name} has {arrays.brief(pair)} for column {header.name(column)}. Give a pair "
            "(low, high) or None for each column."
        )
    low, high = (
        np.array(open_end) if end is None else _number(end, name, column, header)
        for end, open_end in zip(pair, (-np.inf, np.inf), strict=True)
    )
    if _is_known(low) and _is_known(high) and not low < high:
        raise ValueError(
            f"{name} has ({low:g}, {high:g}) for column {header.name(column)}. The low end "
            "must be below the high one."
        )
    ends = {LOW: low, HIGH: high}
    finite = {end: at for end, at in ends.items() if not _is_known(at) or np.isfinite(at)}
    if name == "periodic" and len(finite) < 2:
        raise ValueError(f"periodic needs two finite ends for column {header.name(column)}.")
    return finite


def _ends(
    value: Foreign, name: str, dimension: int, header: Header
) -> dict[tuple[int, int], Numbers]:
    """The finite ends, by end and column."""
    pairs = [] if value is None else some_columns(value, name, dimension, header)
    return {
        (end, column): at
        for column, pair in enumerate(pairs)
        if pair is not None
        for end, at in _interval(pair, name, column, header).items()
    }


def _steps(value: Foreign, dimension: int, header: Header) -> list[Numbers]:
    one = value is None or isinstance(value, int | float) or getattr(value, "shape", None) == ()
    entries = [value] * dimension if one else some_columns(value, "resolution", dimension, header)
    steps = [
        np.array(np.nan) if entry is None else _number(entry, "resolution", column, header)
        for column, entry in enumerate(entries)
    ]
    if any(_is_known(step) and (step < 0 or step == np.inf) for step in steps):
        raise ValueError("resolution must be each column's finite step, or 0 if it is not rounded.")
    return steps


def as_declared(given: DataOptions, dimension: int, header: Header) -> Declared:
    """Check what was said about the columns and the rows' dependence."""
    walls = _ends(given.get("bounds"), "bounds", dimension, header)
    periods = _ends(given.get("periodic"), "periodic", dimension, header)
    periodic = tuple(sorted({column for _, column in periods}))
    if both := [header.name(column) for _, column in walls if column in periodic]:
        raise ValueError(f"Column {both[0]} is in both bounds and periodic. A period has no walls.")
    if len(periodic) > _MOST_PERIODS:
        raise ValueError(f"periodic has {len(periodic)} columns; the limit is {_MOST_PERIODS}.")
    dependence = given.get("dependence")
    if dependence is not None:
        options.as_choice(dependence, "dependence", ("serial", "none"), " or None")
    if dependence == "none" and given.get("groups") is not None:
        raise ValueError(
            'groups says that rows depend on each other, and dependence="none" that they do not. '
            "Drop one."
        )
    ends = [[(walls | periods).get((e, j), 0.0) for j in range(dimension)] for e in (LOW, HIGH)]
    steps = _steps(given.get("resolution"), dimension, header)
    return Declared(
        ends=namespace(ends).asarray(ends),
        steps=namespace(steps).asarray(steps),
        walls=tuple(sorted(walls)),
        periodic=periodic,
        rounded=tuple(j for j, step in enumerate(steps) if not _is_known(step) or step > 0),
        dependence=dependence,
    )
