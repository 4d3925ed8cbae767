"""The statuses of clustering. Each cause is warned of, and the first is the status."""

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxband._api.on_host import warned
from jaxband._clusters.ascent import Ascent
from jaxband._clusters.partition import Partition
from jaxband._clusters.relief import Relief
from jaxband._clusters.significance import plainly_apart, untested_share
from jaxband._inputs import arrays
from jaxband._sample.sample import Sample
from jaxband._status import Status, Verdict
from jaxband._xla.control import compiled, fetch

# No test is possible with fewer independent rows than this, or than so many for each column,
_FEWEST_IN_ALL = 16.0
_FEWEST_PER_COLUMN = 5.0
# or if a larger share of them lie in basins that are too small to test.
_MOST_UNTESTED = 0.5


@compiled
def _effective_count(sample: Sample) -> Float[Array, ""]:
    return sample.effective_count


def _rows(numbers: np.ndarray) -> str:
    return f"{'Rows' if len(numbers) > 1 else 'The row numbered'} {arrays.listing(numbers)}"


def of_ascent(so_far: Verdict, partition: Partition, at_saddle: Bool[np.ndarray, " n"]) -> Verdict:
    """Whether every row reached a mode."""
    lost = np.flatnonzero(partition.counted & (partition.basins < 0))
    if len(lost):
        text = f"{_rows(lost)} reached no mode, and got the label -1; try metric='std'."
        so_far = so_far.otherwise(warned(Status.MODE_NOT_REACHED, text))
    if at_saddle.any():
        text = (
            f"{_rows(np.flatnonzero(at_saddle))} ended at a saddle, on a boundary, and "
            "went to a cluster beside it (`at_saddle`)."
        )
        so_far = so_far.otherwise(warned(Status.SADDLE, text))
    return so_far


def of_noise(so_far: Verdict, relief: Relief) -> Verdict:
    """Whether dependent rows can show their own noise."""
    sources = relief.estimator.sample.sources
    status = Status(0 if sources is None else int(fetch(sources.status)))
    if status in (Status.OK, so_far.status):
        return so_far
    return so_far.otherwise(warned(status))


def _of_support(partition: Partition, ascent: Ascent) -> Verdict:
    """Whether the sample can support a test."""
    count = float(fetch(_effective_count(ascent.relief.estimator.sample)))
    if count < max(_FEWEST_IN_ALL, _FEWEST_PER_COLUMN * ascent.relief.dimension):
        text = f"{count:.0f} rows' worth are too few, in these columns, to show a second mode."
        return warned(Status.UNTESTABLE, text)
    share = untested_share(ascent.relief, partition)
    if share > _MOST_UNTESTED:
        text = (
            f"{share:.0%} of the rows lie at modes of a row or two, which no test can judge. "
            "Use more rows, fewer columns or a larger bandwidth."
        )
        return warned(Status.UNTESTABLE, text)
    return Verdict()


def _of_gaps(partition: Partition, relief: Relief) -> Verdict:
    """Whether many rows were merged across an almost empty valley."""
    tops, sizes = plainly_apart(relief, partition)
    if not len(tops):
        return Verdict()
    text = (
        f"{sizes.max():,.0f} rows of cluster {partition.owners[tops[sizes.argmax()]]} lie beyond "
        "an almost empty valley, but their own mode is not significant. `beyond_gap` marks them."
    )
    return warned(Status.GAP, text)


def of_tests(so_far: Verdict, partition: Partition, ascent: Ascent) -> Verdict:
    """That of a partition that has been tested. It replaces that of any earlier test."""
    is_of_a_test = so_far.status in (Status.UNTESTABLE, Status.GAP)
    verdict = of_noise(Verdict() if is_of_a_test else so_far, ascent.relief)
    if partition.tests is None:
        return verdict
    verdict = verdict.otherwise(_of_support(partition, ascent))
    return verdict.otherwise(_of_gaps(partition, ascent.relief))
