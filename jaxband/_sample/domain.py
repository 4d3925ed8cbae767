"""Where the rows can lie: between walls, around periods, and in piles."""

import dataclasses
import functools
import itertools
from typing import TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxband._types import Numbers
from jaxband._xla import linalg
from jaxband._xla.placement import namespace

#: A rule's widest kernel fits so often into a period, or between two walls.
WIDTHS_ACROSS = 4.5
#: A caller's bandwidth must fit so often.
FEWEST_WIDTHS = 3.0

#: The two ends of a column.
LOW, HIGH = 0, 1

#: `(..., d)`, in NumPy or in JAX.
Points: TypeAlias = PyTree


class Domain(eqx.Module):
    """A box in the caller's centred columns, seen from coordinates that are linear in those.

    Its distances serve the host too: with NumPy arrays throughout, they compile nothing.
    """

    to_columns: Float[Array, "d d"]
    from_columns: Float[Array, "d d"]
    #: The low and the high end of each column's walls or period. Zero where there is none.
    ends: Float[Array, "2 d"]
    #: The two faces of up to two slabs in each column, each around a pile of equal values; or NaN.
    piles: Float[Array, "2 2 d"]
    #: The ends of the range outside which a value is a gross outlier.
    bulk: Float[Array, "2 d"]
    #: Each wall's end and column.
    walls: tuple[tuple[int, int], ...] = eqx.field(static=True)
    periodic: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def whole_space(cls, dimension: int) -> "Domain":
        """On the host."""
        eye: PyTree = np.eye(dimension)
        nothing: PyTree = np.full((2, 2, dimension), np.nan)
        return cls(eye, eye, np.nan_to_num(nothing[0]), nothing, nothing[0], walls=(), periodic=())

    @property
    def is_open(self) -> bool:
        """Whether it is the whole space."""
        return not (self.walls or self.periodic)

    @property
    def walled(self) -> list[int]:
        """The columns that have a wall."""
        return sorted({column for _, column in self.walls})

    @property
    def closed(self) -> list[int]:
        """The columns of finite length: periodic, or with two walls."""
        return [*self.periodic, *(j for end, j in self.walls if end and (LOW, j) in self.walls)]

    def mapped(self, matrix: Float[Array, "d d"]) -> "Domain":
        """The domain of the points `matrix @ x`, for a triangular or a definite matrix."""
        inverse = np.linalg.inv if namespace(self, matrix) is np else linalg.inverse
        return dataclasses.replace(
            self,
            to_columns=self.to_columns @ inverse(matrix),
            from_columns=matrix @ self.from_columns,
        )

    def _mask(self, columns: PyTree) -> Bool[np.ndarray, " d"]:
        return np.isin(np.arange(self.ends.shape[-1]), columns)

    def periods(self) -> Float[Numbers, "... d"]:
        """Each column's period, or zero."""
        return periods_of(self.ends, self.periodic)

    def wrap(self, x: Points) -> Points:
        """The image of each point, or of each offset, that is nearest the origin."""
        if not self.periodic:
            return x
        whole = whole_periods(linalg.apply(self.to_columns, x), self.periods())
        return x - linalg.apply(self.from_columns, whole)

    def wrap_block(self, block: Float[Array, "d size"]) -> Float[Array, "d size"]:
        """`wrap` of points that stand in columns, where a CPU can vectorise it."""
        for column in self.periodic:
            period = self.periods()[column]
            shares = self.to_columns[column] / period
            turns = jnp.round(functools.reduce(jnp.add, map(jnp.multiply, shares, block)))
            block -= (period * self.from_columns[:, column, None]) * turns
        return block

    def shifts(self) -> Float[Array, "images d"]:
        """The moves by at most one period in each column. Sums over rows take in these images."""
        turns = itertools.product(*((0, -1, 1) if p else (0,) for p in self._mask(self.periodic)))
        return np.array(list(turns), self.ends.dtype) * self.periods() @ self.from_columns.T

    def mirrored(self, x: Float[Array, "k d"]) -> Float[Array, "images k d"]:
        """The points themselves, and then their reflection in each wall."""
        steps = self.distances(x).T[..., None] * self.normals()[:, None]
        return jnp.concatenate([x[None], x - 2 * steps])

    def _planes(self) -> tuple[Float[Array, "walls d"], Float[Array, " walls"]]:
        ends, columns = np.array(self.walls, int).reshape(-1, 2).T
        rows = self.to_columns[columns]
        scales = (1 - 2 * ends).astype(rows.dtype) * linalg.squared_norm(rows) ** -0.5
        return rows * scales[:, None], self.ends[ends, columns] * scales

    def normals(self) -> Float[Array, "walls d"]:
        """The unit vector that points inwards from each wall."""
        return self._planes()[0]

    def distances(self, x: Points) -> PyTree:
        """From each wall; negative behind it."""
        normals, offsets = self._planes()
        return linalg.apply(normals, x) - offsets

    def limits(self) -> Float[Array, "2 d"]:
        """The walls' places in the columns; infinite where there is none."""
        has = np.array([self._mask([j for e, j in self.walls if e == end]) for end in (LOW, HIGH)])
        endless = np.array([[-np.inf], [np.inf]], self.ends.dtype)
        return namespace(self).where(has, self.ends, endless)

    def clip(self, x: Points) -> Points:
        """The points, with those behind a wall moved onto it."""
        if not self.walls:
            return x
        columns, (low, high) = linalg.apply(self.to_columns, x), self.limits()
        where = namespace(self, x).where
        inside = where(columns < low, low, where(columns > high, high, columns))
        return x + linalg.apply(self.from_columns, inside - columns)

    def slide(
        self, gradient: Float[Array, " d"], grips: Float[Array, " walls"], rounding: float
    ) -> Float[Array, " d"]:
        """The gradient less its push against each wall, as far as that wall grips.

        The onset of a push is rounded off over a share of the gradient's length, so that the result
        has a continuous Jacobian. The second round is for corners that the metric skews.
        """
        normals = self.normals()
        softness = rounding**2 * linalg.squared_norm(gradient) + 1e-30

        def gripped(outwards: Float[Array, " walls"]) -> Float[Array, " walls"]:
            return grips * (outwards + jnp.sqrt(outwards**2 + softness)) / 2

        outwards = -linalg.apply(normals, gradient)
        pushes = gripped(outwards)
        if len(self.walled) > 1:
            of_others = linalg.apply(normals @ normals.T, pushes) - pushes
            pushes = gripped(outwards - of_others)
        return gradient + linalg.apply(normals.T, pushes)

    def spans(self) -> Float[Array, "closed d"]:
        """For each closed column, the vector v such that v · x grows by one from end to end."""
        closed = np.array(self.closed, int)
        return self.to_columns[closed] / (self.ends[HIGH] - self.ends[LOW])[closed, None]

    def squared(self, matrix: Float[Array, "d d"]) -> Float[Array, "d d"]:
        """A bandwidth matrix near this one, in whose coordinates the walls meet at right angles.

        The walled columns lose their correlation, and each keeps its variance given the others.
        """
        if len(self.walled) < 2:
            return matrix
        rows = self.to_columns[np.array(self.walled)]
        across = linalg.sandwich(rows, matrix)
        precision = linalg.inverse(across)
        change = jnp.diag(1 / jnp.linalg.diagonal(precision)) - across
        return matrix + linalg.sandwich(matrix @ rows.T @ precision, change)

    def in_pile(self, points: Float[Array, "... d n"]) -> Bool[Array, "... n"]:
        """Whether each row lies in a pile."""
        columns = self.to_columns @ points
        slabs = ((columns > low[:, None]) & (columns < high[:, None]) for low, high in self.piles)
        return functools.reduce(jnp.logical_or, jnp.unstack(jnp.logical_or(*slabs), axis=-2))

    def in_bulk(self, points: Float[Array, "... d n"]) -> Bool[Array, "... n"]:
        """Whether each row is free of gross outliers."""
        columns, (low, high) = self.to_columns @ points, self.bulk[..., None]
        return ~((columns < low) | (columns > high)).any(axis=-2)


def periods_of(ends: PyTree, periodic: tuple[int, ...]) -> Float[Numbers, "... d"]:
    """The length between the ends `(..., 2, d)` of each periodic column, and else zero."""
    lengths, chosen = (
        ends[..., HIGH, :] - ends[..., LOW, :],
        np.isin(range(ends.shape[-1]), periodic),
    )
    return lengths * chosen.reshape((1,) * (lengths.ndim - 1) + (-1,))


def whole_periods(offsets: Float[Numbers, "... d"], periods: Float[Numbers, "... d"]) -> PyTree:
    """The multiple of each column's period that is nearest the offset; zero if it has none."""
    xp = namespace(offsets, periods)
    offsets, periods = xp.broadcast_arrays(offsets, periods)
    return xp.where(periods > 0, periods * xp.round(offsets / xp.where(periods > 0, periods, 1)), 0)
