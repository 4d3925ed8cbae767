"""The note that tells a waiting user, once, that jaxband is compiling."""

import contextlib
import os
import sys
import threading
import time
from collections.abc import Iterator

# Seconds of compiling after which a plain call says so.
_PATIENCE = 4.0
# Programs that are compiled fewer seconds apart count as one wait.
_PAUSE = 1.0

NOTE = (
    "jaxband is compiling, which it does once for each set of options. Call jaxband.use_cache() "
    "first to keep the programs for later processes. JAXBAND_QUIET=1 hides this note."
)
_NOTEBOOK_STREAMS = ("ipykernel", "marimo")


def _is_watched() -> bool:
    """Whether standard error is a terminal or a notebook's cell."""
    if type(sys.stderr).__module__.startswith(_NOTEBOOK_STREAMS):
        return True
    return hasattr(sys.stderr, "isatty") and not sys.stderr.closed and sys.stderr.isatty()


class Wait:
    """The time that a user has waited for programs that were compiled one after another."""

    def __init__(self, patience: float = _PATIENCE) -> None:
        self.patience = patience
        self.waited = 0.0
        self.last_end = -float("inf")
        self.unsaid = threading.Lock()

    def _say(self) -> None:
        if self.unsaid.acquire(blocking=False):
            print(NOTE, file=sys.stderr, flush=True)

    @contextlib.contextmanager
    def compiling(self) -> Iterator[None]:
        """A block that compiles. The note appears while it runs, when patience is used up."""
        silenced = os.environ.get("JAXBAND_QUIET", "0") not in ("", "0")
        if silenced or self.unsaid.locked() or not _is_watched():
            yield
            return
        begun = time.monotonic()
        if begun - self.last_end > _PAUSE:
            self.waited = 0.0
        timer = threading.Timer(self.patience - self.waited, self._say)
        timer.start()
        try:
            yield
        finally:
            timer.cancel()
            timer.join()
            self.last_end = time.monotonic()
            self.waited += self.last_end - begun
