"""The choices that depend on where a program will run, made once for the whole program.

A plan only chooses between ways to the same result, so a wrong one costs time and nothing else.
"""

import contextlib
import dataclasses

import jax


@dataclasses.dataclass(frozen=True)
class Plan:
    """What a program does about memory, branches and loops."""

    #: Elements in one temporary array.
    working_set: int
    #: Multiplies the number of points or rows that one call of a paged program takes.
    page_factor: int
    #: Rows in a block; None if that follows the number of rows, so as to fit a cache.
    block_rows: int | None
    #: Whether to skip work by a branch, or by a loop of unknown length. On an accelerator the host
    #: would wait longer for the flag than for the work.
    cheap_branches: bool
    #: Whether a loop of small kernels is as good as one wide kernel.
    cheap_launches: bool
    #: Whether to add into scattered places freely, as the reverse mode of a gather does.
    cheap_scatters: bool
    #: Whether to factor a batch of matrices in one call. On a CPU such a call waits for more
    #: threads, and a mesh's devices may hold them all.
    batched_factors: bool
    #: Elements for the starts that one program follows at once. With none, it follows one.
    room_for_starts: int
    #: The most calls of a program that the host makes side by side.
    host_threads: int


CPU = Plan(
    working_set=2**18,
    page_factor=1,
    block_rows=None,
    cheap_branches=True,
    cheap_launches=True,
    cheap_scatters=False,
    batched_factors=False,
    room_for_starts=0,
    host_threads=8,
)
ACCELERATOR = Plan(
    working_set=2**21,
    page_factor=8,
    block_rows=2**15,
    cheap_branches=False,
    cheap_launches=False,
    cheap_scatters=True,
    batched_factors=True,
    room_for_starts=3 * 2**26,  # 0.75 GiB in float32
    host_threads=1,
)

# Local to a thread, and part of the key of JAX's own caches of traces.
_followed = jax.make_user_context(None)


def _platform(arguments: object) -> str:
    """Where JAX runs a program of these arguments. A tracer does not know its device."""
    for leaf in jax.tree.leaves(arguments):
        concrete = isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)
        if concrete and leaf.committed:
            return next(iter(leaf.sharding.device_set)).platform
    device = jax.default_device.value
    if device is None:
        return jax.default_backend()
    return device if isinstance(device, str) else device.platform


def current(*arguments: object) -> Plan:
    """The plan of the program that is being traced, or else of one that takes these arguments.

    JAX may trace a custom derivative rule after its program's own trace has ended. A rule that
    must agree with its function takes the plan as a static argument.
    """
    if _followed.value is not None:
        return _followed.value
    return CPU if _platform(arguments) == "cpu" else ACCELERATOR


def following(plan: Plan) -> contextlib.AbstractContextManager[None]:
    """A block in which this plan is the current one."""
    return _followed(plan)
