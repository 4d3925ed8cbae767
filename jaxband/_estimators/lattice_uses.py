"""Which sums may be taken on a lattice. `tables.py` has the rule that reads these."""

from typing import NamedTuple

from jaxband._sample.layout import SMALL_CAPACITY


class LatticeSize(NamedTuple):
    """A lattice that is on offer."""

    #: On each side.
    nodes: int
    #: It repays its cost for more rows than this.
    rows: int = 0


class LatticeUse(NamedTuple):
    """The lattices on offer for one job."""

    #: For each dimension, smallest first.
    sizes: dict[int, tuple[LatticeSize, ...]]
    #: Multiplies the spacing of `Kernel.lattice`.
    spacing: float = 1.0
    #: Multiplies its margin.
    margin: float = 1.0


#: The nodes that stand in for the rows of a large sample.
SUMMARY = LatticeUse(
    {
        2: (LatticeSize(96, rows=SMALL_CAPACITY),),
        3: (LatticeSize(64, rows=3 * 64**3),),
    }
)
#: The same for the adaptive estimate, with its finest width as the spacing.
BLURRED_SUMMARY = LatticeUse(
    {
        2: (LatticeSize(256, rows=SMALL_CAPACITY),),
        3: (LatticeSize(64, rows=8 * SMALL_CAPACITY),),
    }
)
#: The estimate of each resample.
RESAMPLES = LatticeUse({2: (LatticeSize(64), LatticeSize(128, rows=SMALL_CAPACITY))})
#: For counts under a kernel of higher order, whose spacing and margin leave less room.
WIDE_RESAMPLES = LatticeUse({2: (LatticeSize(128),)})
#: The draws that are followed to see if they change basin.
BASIN_CHECK = LatticeUse({2: (LatticeSize(128),)})
#: Finer, since the density's small negative lobes decide which proposals are rejected.
REJECTION = LatticeUse({2: (LatticeSize(512),)}, spacing=0.5, margin=1.5)
#: Finer, since a basin's boundary is sensitive where the density is flat.
CLUSTERS = LatticeUse(
    {
        1: (LatticeSize(2048),),
        2: (LatticeSize(256), LatticeSize(512, rows=SMALL_CAPACITY)),
        3: (LatticeSize(96, rows=3000),),
    },
    spacing=0.8,
)
