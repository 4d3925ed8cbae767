"""The points around a line at which the default method draws its noise."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.special import ndtri

from jaxband._estimators.interpolant import Bumps
from jaxband._sample.domain import Domain
from jaxband._xla import linalg

_PRIMES = (2, 3, 5, 7, 11, 13, 17, 19, 23)


class Pattern(NamedTuple):
    """Where the anchors lie around any line. Lengths are in the line's local extent."""

    #: How far along the line each one's foot is, as a share of its length.
    shares: Float[np.ndarray, " k"]
    #: ρ, and the unit vector along which the anchor lies so far from its foot.
    distances: Float[np.ndarray, " k"]
    directions: Float[np.ndarray, "k d"]

    @property
    def at_end(self) -> int:
        """The number of the anchor that is nearest the line's end."""
        return int(np.where(self.shares == 1, self.distances, np.inf).argmin())

    @property
    def beside_line(self) -> Bool[np.ndarray, " k"]:
        """Those that must have rows under their kernels."""
        return self.distances < 0.5


@functools.cache
def pattern(dimension: int) -> Pattern:
    """Draws spread as they go, so later anchors lie further out, and some surround the end."""
    count = 96 if dimension <= 2 else 128
    s = np.linspace(0, 1, count)
    # Multiples of irrational numbers spread evenly over the cube.
    cube = (np.arange(count)[:, None] + 0.5) * np.sqrt(_PRIMES[: dimension + 1]) % 1
    normal = ndtri(cube[:, 1:])
    return Pattern(
        shares=np.minimum(1, 7 * s / 5),
        distances=0.15 + cube[:, 0] * (1.3 + 2.7 * s),
        directions=normal / np.linalg.norm(normal, axis=1, keepdims=True),
    )


def bumps_around(
    line: Float[Array, "m d"], extents: Float[Array, " m"], walls: Domain | None
) -> Bumps:
    """The anchors with their bumps, from the line's points and extents. All is in z."""
    shares, distances, directions = (part.astype(line.dtype) for part in pattern(line.shape[1]))
    strides = jnp.sqrt(linalg.squared_norm(jnp.diff(line, axis=0)) + 1e-10)
    strides /= extents[1:] + extents[:-1]
    reached = jnp.cumsum(strides)
    # For each anchor, the share of each stride that lies before its foot.
    passed = jnp.clip(1 - (reached - shares[:, None] * reached[-1]) / strides, 0, 1)
    feet = line[0] + passed @ jnp.diff(line, axis=0)
    extent = extents[0] + passed @ jnp.diff(extents)

    anchors = feet + (distances * extent)[:, None] * directions
    widths = (0.55 + 0.2 * distances) * extent
    return Bumps(anchors if walls is None else walls.clip(anchors), widths**-2)
