"""The one model of what an estimate may have got wrong: its noise, and its bias.

Bands read it at anchors around a line, and clusters at sites over the rows. docs/adaptive.md has
the formulas.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxband._estimators.ladder import fit_variance
from jaxband._xla import linalg

#: log f and then its gradient, at each of k sites.
Logs = Float[Array, "... k 1+d"]

# The standard deviation of the factor by which the estimate's guess at its bias is off.
_BIAS_DOUBT = 3.8
# In the plane it is halved where the guess's squared gradient is this share of the noise's.
_DOUBT_FADES = 0.45


class Uncertainty(NamedTuple):
    """Of log f̂ and its gradient at some sites."""

    #: F such that F @ u is the sampling noise, for a standard normal u.
    noise_factor: Float[Array, "k 1+d sources"]
    #: τ b: one standard deviation of the error in the estimate's guess at its bias.
    bias: Logs

    @classmethod
    def of(
        cls,
        noise_factor: Float[Array, "k 1+d sources"],
        bias_guess: Logs,
        noise_widths: Float[Array, " k"],
        counts: Float[Array, " k"],
        effects: Float[Array, " k"],
    ) -> "Uncertainty":
        """From b, ν, the rows N under a kernel of that width, and their `cell_effects`.

        A guess far above the noise comes from a detail that dwarfs the next, whose gate stayed
        shut. The bias then falls quickly, and leaves little doubt. But the more columns there are,
        the faster the noise grows down the ladder, and the more that next detail can hide.
        """
        slopes = bias_guess[:, 1:]
        dimension = slopes.shape[1]
        precisions = jnp.abs(counts) / effects * noise_widths**2 / fit_variance(dimension, 1)
        fade = _DOUBT_FADES * 2 ** ((dimension - 2) / 2)
        doubt = _BIAS_DOUBT / (1 + precisions * linalg.squared_norm(slopes) / fade)
        return cls(jnp.sqrt(effects)[:, None, None] * noise_factor, doubt[:, None] * bias_guess)

    def draws(
        self, standard_normals: Float[Array, "draws sources"], bias_normals: Float[Array, " draws"]
    ) -> Logs:
        """What each draw adds to the estimate: its noise, plus ξ τ b."""
        noise = jnp.einsum("bs,kcs->bkc", standard_normals, self.noise_factor)
        bias = bias_normals[:, None, None] * self.bias
        return noise + bias
