"""Constants of the kernel estimate: its bandwidth, and draws from it."""

from typing import NamedTuple


class _Bandwidth(NamedTuple):
    """The rules that give one bandwidth matrix."""

    #: The rules' pilot estimates read at most this many rows.
    pilot_rows: int = 8192
    #: A line's bandwidth, over the finest scale of the density along it.
    over_finest_scale: float = 0.9
    #: The same, over the best bandwidth for a normal density.
    over_normal_best: float = 0.75
    #: A line's bandwidth undersmooths. This times it has about the least error.
    tuning_widening: float = 1.35


BANDWIDTH = _Bandwidth()


class _Plugin(NamedTuple):
    """The plug-in rule."""

    #: Rows at which the roughness is averaged; all of them, up to twice as many.
    probes: int = 1024
    #: Relative to a normal density's.
    least_roughness: float = 0.1
    #: The least share of ∫ ‖∇f‖² that any direction is given.
    least_energy: float = 1e-2


PLUGIN = _Plugin()


class _Sampling(NamedTuple):
    """Draws from an estimate with negative lobes."""

    #: Of the integral for the cutoff ĉ.
    cutoff_points: int = 2**16
    #: Of Newton's method for it.
    cutoff_steps: int = 30
    #: Of one round of rejection sampling.
    proposals: int = 512


SAMPLING = _Sampling()
