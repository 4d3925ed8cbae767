"""Which sums may be taken on a lattice. `_estimators/tables.py` has the rule that reads these."""

from typing import NamedTuple

from jaxband._recipe.memory import ROWS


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


class _Lattices(NamedTuple):
    """The jobs that have lattices."""

    #: The nodes that stand in for the rows of a large sample.
    summary: LatticeUse = LatticeUse(
        {
            2: (LatticeSize(96, rows=ROWS.small_capacity),),
            3: (LatticeSize(64, rows=3 * 64**3),),
        }
    )
    #: The same for the adaptive estimate, with its finest width as the spacing.
    blurred_summary: LatticeUse = LatticeUse(
        {
            2: (LatticeSize(256, rows=ROWS.small_capacity),),
            3: (LatticeSize(64, rows=8 * ROWS.small_capacity),),
        }
    )
    #: The most rows that may lie off that lattice. With more, sums are exact.
    stray_rows: int = 2**14
    #: Nodes in a block of that summary on a CPU, which skips the empty blocks.
    blurred_block: int = 2048
    #: The estimate of each resample.
    resamples: LatticeUse = LatticeUse(
        {2: (LatticeSize(64), LatticeSize(128, rows=ROWS.small_capacity))}
    )
    #: For counts under a kernel of higher order, whose spacing and margin leave less room.
    wide_resamples: LatticeUse = LatticeUse({2: (LatticeSize(128),)})
    #: The draws that are followed to see if they change basin.
    basin_check: LatticeUse = LatticeUse({2: (LatticeSize(128),)})
    #: Finer, since the density's small negative lobes decide which proposals are rejected.
    rejection: LatticeUse = LatticeUse({2: (LatticeSize(512),)}, spacing=0.5, margin=1.5)
    #: Finer, since a basin's boundary is sensitive where the density is flat.
    clusters: LatticeUse = LatticeUse(
        {
            1: (LatticeSize(2048),),
            2: (LatticeSize(256), LatticeSize(512, rows=ROWS.small_capacity)),
            3: (LatticeSize(96, rows=3000),),
        },
        spacing=0.8,
    )


LATTICES = _Lattices()
