"""What the calls share that the host drives, and that therefore cannot be traced."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxband._inputs import notices
from jaxband._status import Status, Verdict
from jaxband._xla.control import is_traced


def require_values(*values: object) -> None:
    """Refuse to be traced."""
    if is_traced(values):
        raise ValueError(
            "Clustering cannot be traced, since the number of modes depends on the data. Call it "
            "outside jit, vmap and grad; it compiles its own inner loops."
        )


def warned(status: Status, text: str | None = None) -> Verdict:
    """A verdict, after a warning of it."""
    text = text or f"{status.message[0].upper()}{status.message[1:]}."
    notices.warn(text)
    return Verdict(status, text)


def integers(values: np.ndarray) -> Int[Array, "..."]:
    """On the device; as floats if they are too large for 32 bits."""
    fits = values.max(initial=0) <= np.iinfo(np.int32).max
    return jax.device_put(values.astype(np.int32 if fits else np.float32))


class Judged(eqx.Module):
    """A result that was computed on the host, and so knows its status."""

    verdict: Verdict = eqx.field(static=True, default=Verdict(), kw_only=True)

    @property
    def status(self) -> Int[Array, ""]:
        """A `Status` code."""
        return jax.device_put(np.int32(self.verdict.status))

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether the status is `Status.OK`."""
        return jax.device_put(np.bool_(not self.verdict.status))

    @property
    def message(self) -> str:
        """The cause and the remedy if the result is not ok."""
        return self.verdict.message
