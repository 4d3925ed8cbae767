"""The boundaries' part of a share's error, on draws that are small enough to count by hand."""

import numpy as np
import pytest

from jaxband._clusters.relabel import Relabelled
from jaxband._landscape.share_errors import boundary_errors

# Six rows of basin 0, four of basin 1, and one with no basin.
LABELS = np.array([0] * 6 + [1] * 4 + [-1])


def errors_when(crossing_rows, margin):
    """Each draw takes the listed rows to the other basin."""
    fates = np.tile(LABELS[:10, None], len(crossing_rows))
    for draw, rows in enumerate(crossing_rows):
        fates[rows, draw] ^= 1
    which = np.append(np.arange(10), -1)[:, None].repeat(2, axis=1)
    return boundary_errors(Relabelled(fates, which), LABELS, np.full(11, 3.0), 2, margin)


@pytest.mark.parametrize(
    ("margin", "size"), [(1, np.hypot(0.1, 0.3)), (2.5, np.hypot(0.1, 0.3) / 2.5**0.5), (20, 0.1)]
)
def test_rows_that_cross_both_ways_count_for_the_bias(margin, size):
    # In each draw three rows of ten cross, and the shares change by one.
    errors = errors_when([[0, 1, 6], [2, 7, 8]], margin)
    np.testing.assert_allclose(errors, size * np.array([[-1, 1], [1, -1]]))


def test_a_boundary_that_no_row_crosses_adds_nothing():
    np.testing.assert_allclose(errors_when([[], []], 1), 0, atol=1e-15)
