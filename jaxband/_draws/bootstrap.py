"""The bootstrap by re-weighting."""

import functools

from jaxtyping import PRNGKeyArray

from jaxband._base import random
from jaxband._density.rows import Rows
from jaxband._draws.fit import Fit, Method, Process
from jaxband._draws.resampled import resampled_lines


def reweighted(rows: Rows, key: PRNGKeyArray) -> Rows:
    """The same points, each weight multiplied by a standard exponential."""
    weights = rows.weights * random.exponential(key, rows.weights.shape, rows.weights.dtype)
    weights /= weights.sum()
    return Rows(rows.points, weights, weights**2, rows.count)


class Bootstrap(Method):
    """The line of a re-weighted sample, minus the estimated line.

    The weights are exponential (the Bayesian bootstrap), so no row ever drops out. Every draw
    solves the full non-linear flow.
    """

    def draw(self, key: PRNGKeyArray, fit: Fit, num_draws: int) -> Process:
        resample = functools.partial(reweighted, fit._density.rows)
        lines, biases, status = resampled_lines(key, fit, num_draws, resample)
        if biases is not None:
            lines -= biases - fit._estimated_bias(fit._density)
        return Process(lines - fit.points, status=status)
