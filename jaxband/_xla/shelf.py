"""The programs that a process holds, and their release before they use up its memory maps.

A CPU program holds up to three maps for each kernel. Linux allows a process about 65,000, and XLA
crashes when it is refused one.
"""

import collections
import gc
import pathlib
import threading
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

import jax

# The most programs that a process holds. A band takes three or four.
_MOST_HELD = 512
# Above this share of the process's memory maps, programs are released but for the latest.
_CROWDED_SHARE = 0.5
_LATEST_KEPT = 24
# Above this share JAX's caches are cleared. The rest must hold a band with its gradient.
_FULL_SHARE = 0.7

T = TypeVar("T")


def map_count() -> int:
    """The memory maps that this process holds; zero where the system does not list them."""
    try:
        return pathlib.Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return 0


def map_limit() -> int:
    """The most that it may hold; Linux's default where the system does not say."""
    try:
        return int(pathlib.Path("/proc/sys/vm/max_map_count").read_text())
    except (OSError, ValueError):
        return 65_530


class Shelf(Generic[T]):
    """Programs by key, in the order of their last use.

    JAX keeps what it has compiled for a function for as long as the function lives. So a program
    that owns its function takes all of that with it, even what a caller's `grad` derived.
    """

    def __init__(self) -> None:
        self.programs: collections.OrderedDict[Hashable, T] = collections.OrderedDict()
        self.lock = threading.RLock()
        self.may_have_grown = False
        #: Maps that no release would free, such as those of the caller's files.
        self.lasting_maps = 0
        jax.monitoring.register_event_duration_secs_listener(self._listen)

    def __len__(self) -> int:
        return len(self.programs)

    def _listen(self, event: str, duration_secs: float, **details: str | int) -> None:
        # A caller's transformations compile outside our calls, or inside a call that we have seen.
        if event.endswith("backend_compile_duration"):
            self.may_have_grown = True

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        """The program with this key, which is made if there is none."""
        with self.lock:
            program = self.programs.get(key)
            if program is None:
                program = self.programs[key] = make()
                self.may_have_grown = True
            self.programs.move_to_end(key)
            if self.may_have_grown:
                self.may_have_grown = False
                self._make_room()
            return program

    def _make_room(self) -> None:
        if len(self) > _MOST_HELD:
            self._keep(2 * len(self) // 3)
        while self._is_over(_CROWDED_SHARE) and len(self) > _LATEST_KEPT:
            self._keep(max(_LATEST_KEPT, 2 * len(self) // 3))
        if self._is_over(_FULL_SHARE):
            # What is left is the caller's own, or derived from ours and kept apart by JAX.
            self._keep(1)
            jax.clear_caches()
            gc.collect()
            self.lasting_maps = map_count()

    def _is_over(self, share: float) -> bool:
        """Whether more than this share is in use, of the maps that programs could have."""
        count = map_count()
        self.lasting_maps = min(self.lasting_maps, count)
        return count - self.lasting_maps > share * (map_limit() - self.lasting_maps)

    def _keep(self, count: int) -> None:
        """Release all but the latest."""
        while len(self) > count:
            self.programs.popitem(last=False)
        gc.collect()  # JAX's caches hold cycles.
