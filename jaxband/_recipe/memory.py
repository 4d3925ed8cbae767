"""Sizes of arrays and programs. `_xla/plan.py` picks among those that depend on the device."""

from typing import NamedTuple


class _Cpu(NamedTuple):
    """Sizes for a CPU's cache and cores."""

    #: Elements in one temporary array.
    working_set: int = 2**18
    #: The most starts, or pages of rows to cluster, that are taken side by side.
    most_threads: int = 8


CPU = _Cpu()


class _Accelerator(NamedTuple):
    """Sizes that fill a GPU or TPU."""

    #: How many times larger an array is than on a CPU. A caller's `vmap` multiplies it.
    widening: int = 8
    #: Rows in a block.
    block_rows: int = 2**15
    #: Elements for the starts that are followed at once: 0.75 GiB in float32.
    room_for_starts: int = 3 * 2**26


ACCELERATOR = _Accelerator()


class _Rows(NamedTuple):
    """How rows are padded to the capacity of a size class, and cut into blocks."""

    #: Plain calls with up to this many rows share one program.
    small_capacity: int = 2**15
    #: Rows in a block of that program. Its cost rises in steps of these.
    small_block: int = 1024
    #: The rows that the second program holds.
    large_capacity: int = 32 * 96**2
    #: Rows in a block from there on. It is a summary's size, so that both share XLA's kernels.
    large_block: int = 96**2
    #: Each later program holds this many times the rows of the one before.
    capacity_growth: int = 4
    #: From here on it is twice, since padding would cost more memory than a compilation is worth.
    doubling_from: int = 2**22
    #: Rows that are not padded to a capacity are dealt into blocks of a multiple of this.
    block_multiple: int = 64
    #: Rows from which the origin, the scale and a first check of the rank are taken.
    glance: int = 1024


ROWS = _Rows()


class _Points(NamedTuple):
    """How a density is evaluated at many points."""

    #: Points that one call of the program for `pdf` can take.
    per_page: int = 2048
    #: Of which a CPU evaluates this many at once.
    per_group: int = 16


POINTS = _Points()


class _Limits(NamedTuple):
    """The largest problems that are accepted."""

    #: No sample could serve more, and memory grows as their square.
    columns: int = 64
    #: Periodic columns. Each triples the work of a kernel sum.
    periods: int = 4


LIMITS = _Limits()


class _Programs(NamedTuple):
    """How many compiled programs are kept, and when a user is told of compiling."""

    #: The most that a process holds. A band takes three or four.
    most_held: int = 512
    #: Above this share of the process's memory maps, programs are released but for the `latest`.
    crowded_share: float = 0.5
    latest: int = 24
    #: Above this share JAX's caches are cleared. The rest must hold a band with its gradient.
    full_share: float = 0.7
    #: The most bytes in the folder of `use_cache`.
    stored_bytes: int = 10**9
    #: Seconds of compiling after which a plain call says so.
    patience: float = 4.0
    #: Programs that are compiled fewer seconds apart count as one wait.
    pause: float = 1.0


PROGRAMS = _Programs()
