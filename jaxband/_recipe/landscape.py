"""Constants of shares, barriers and paths."""

from typing import NamedTuple


class _Landscape(NamedTuple):
    """The intervals."""

    #: Modes are tested at the intervals' level, but at no lower one than this.
    least_mode_level: float = 0.95
    #: Draws in which the boundaries are found again.
    boundary_draws: int = 100
    #: The most draws of modes and saddles, however high the level.
    most_draws: int = 10_000
    #: A valley is empty if its finest test kernel holds a smaller Poisson count.
    fewest_in_valley: float = 6.0
    #: In a comparison, the basins of a chain are found with so many stretches of it as the units.
    stretches: int = 32


LANDSCAPE = _Landscape()


class _Paths(NamedTuple):
    """The lines from saddles to modes."""

    #: Sites of the atlas along each.
    stations: int = 12
    #: A band has this many points for each two saddles that it crosses.
    points: int = 64
    #: A larger share of draws that take another route earns a status.
    most_strays: float = 0.1


PATHS = _Paths()
