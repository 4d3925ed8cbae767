"""A result's last check, against what its data showed; and the one warning of a plain call."""

import dataclasses
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxband._api.band import Band
from jaxband._api.draws import ErrorDraws
from jaxband._estimators import integrals
from jaxband._estimators.kernels import Kernel
from jaxband._inputs import advice, notices
from jaxband._inputs.data import Checked
from jaxband._status import Status
from jaxband._types import Numbers
from jaxband._xla.control import self_contained
from jaxband._xla.placement import namespace, on_host

R = TypeVar("R", Band, ErrorDraws)


class _Line(NamedTuple):
    """What a result's line is judged by."""

    #: In the frame, and the matrix that takes them out of it.
    points: Float[Numbers, "... m d"]
    outward: Float[Numbers, "... d d"]
    bandwidths: Float[Numbers, "... m d d"]
    covariance: Float[Numbers, "... m d d"]
    status: Int[Numbers, "..."]


def reported(result: R, details: str = "") -> R:
    """The result, after the error or the one warning that its status calls for."""
    status = on_host(result.status)
    if namespace(status) is np and np.any(status == Status.INVALID_SHAPE):
        raise ValueError(f"shape cannot be used: {Status.INVALID_SHAPE.message}.")
    subject = "band" if isinstance(result, Band) else "set of draws"
    notices.report(subject, status, result.stray_share, details)
    return result


@self_contained
def judged(result: R, checked: Checked, kernel: Kernel) -> R:
    """`reported`, with a status for any symptom in the data that touches the line."""
    line = on_host(
        _Line(
            points=result.trajectory.points,
            outward=result.frame.outward.linear,
            bandwidths=result.bandwidths,
            covariance=result.covariance,
            status=result.status,
        )
    )
    xp = namespace(line, checked.symptoms)
    if xp is not np:
        line = jax.lax.stop_gradient(line)
    kernel_width = integrals.width(kernel, line.points.shape[-1])
    with np.errstate(all="ignore"):
        widths = kernel_width * xp.sqrt(xp.diagonal(line.bandwidths, 0, -2, -1))
        errors = xp.sqrt(xp.diagonal(line.covariance, 0, -2, -1))
        findings = advice.along_line(checked, line.points @ line.outward.mT, widths, errors)
    status = advice.status_of(findings, line.status)
    result = dataclasses.replace(
        result, status=jax.device_put(status) if xp is np else xp.asarray(status)
    )
    return reported(result, advice.details(checked, findings))
