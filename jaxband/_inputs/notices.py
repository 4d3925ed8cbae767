"""Warnings for plain calls."""

import pathlib
import sys
import warnings
from types import FrameType

import equinox
import jax
import numpy as np

from jaxband._inputs import arrays
from jaxband._sample.layout import scattered
from jaxband._sample.sample import Sample
from jaxband._status import BandWarning, Status
from jaxband._types import Numbers
from jaxband._xla.control import compiled, fetch
from jaxband._xla.placement import Place, on_host, place_of

# The ratio of two columns' spreads that earns a warning about units.
_UNEQUAL_SPREADS = 10.0

# Methods are called through a wrapper of equinox's.
_OURS = (str(pathlib.Path(__file__).parents[1]), str(pathlib.Path(equinox.__file__).parent))


def warn(message: str) -> None:
    """A `BandWarning` that points at the caller's line."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_OURS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, BandWarning, stacklevel=level)


def describe(status: Numbers, stray_share: Numbers | None = None) -> str:
    """The cause and remedy of a status, or of each distinct problem in a batch."""
    codes = fetch(status)
    texts = []
    for code in np.unique(codes[codes != 0]):
        where = codes == code
        text = f"{Status(code).name}: {Status(code).message}"
        if code == Status.BASIN_BOUNDARY and stray_share is not None:
            text += f" (a share of {fetch(stray_share)[where].max():.0%} ends elsewhere)"
        if codes.ndim:
            text = f"starts {arrays.listing(np.flatnonzero(where))}: {text}"
        texts.append(text)
    return "\n".join(texts) or "ok"


def report(
    subject: str, status: Numbers, stray_share: Numbers | None = None, details: str = ""
) -> None:
    """One warning if a known status is not ok. Bad data found on the devices raises."""
    status = on_host(status)
    if isinstance(status, jax.Array) or not np.any(status):
        return
    if np.isin(status, (Status.INVALID_DATA, Status.INVALID_WEIGHTS)).any():
        raise ValueError(describe(np.max(status)))
    warn(f"The {subject} is not ok. {describe(status, stray_share)}. {details}".rstrip())


@compiled
def _rows(sample: Sample, numbers: Numbers) -> Numbers:
    return sample.take(jax.numpy.asarray(numbers))[0]


def warn_about_units(sample: Sample, basis: Numbers | None = None) -> None:
    """Warn if the columns of the rows `basis @ Xᵢ` differ tenfold in spread."""
    if place_of(sample.points, sample, basis) >= Place.SHARDED:
        return
    numbers = scattered(int(fetch(sample.count)), 256)
    glance = fetch(_rows(sample, np.resize(numbers, 256)))[:, : len(numbers)].astype(np.float64)
    glance = glance if basis is None else fetch(basis) @ glance
    low, high = np.quantile(glance, (0.1, 0.9), axis=1)
    spread = np.where(high > low, (high - low) / 2.56, glance.std(axis=1))
    if spread.max() > _UNEQUAL_SPREADS * spread.min() > 0:
        warn(
            f"The columns differ in spread by a factor of {spread.max() / spread.min():.3g}, and a "
            'gradient line depends on the units. Pass metric="std" to measure each column in its '
            "standard deviation, or metric=1.0 to keep the raw units without this warning."
        )
