"""Programs let the compiler place their collectives, whatever kind of mesh the caller has."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

T = TypeVar("T")
Result = TypeVar("Result")


def automatic(mesh: Mesh) -> Mesh:
    """The same devices with automatic axes."""
    return Mesh(mesh.devices, mesh.axis_names, axis_types=(AxisType.Auto,) * len(mesh.axis_names))


def explicit_is_set() -> bool:
    """Whether the caller has set a mesh with explicit axes, which all arrays must then have."""
    return AxisType.Explicit in (jax.sharding.get_abstract_mesh().axis_types or ())


def _moved(tree: T, old: Mesh, new: Mesh) -> T:
    """The two meshes have the same devices, so no data move."""

    def move(leaf: object) -> object:
        sharding = getattr(leaf, "sharding", None)
        if isinstance(sharding, NamedSharding) and sharding.mesh == old:
            return jax.device_put(leaf, NamedSharding(new, sharding.spec))
        return leaf

    return jax.tree.map(move, tree)


def call_automatically(program: Callable[[T], Result], arguments: T) -> Result:
    """A plain call, which takes and gives arrays on any mesh that is set."""
    if not explicit_is_set():
        return program(arguments)
    explicit = jax.sharding.get_mesh()
    auto = automatic(explicit)
    with jax.set_mesh(auto):
        results = program(_moved(arguments, explicit, auto))
    return _moved(results, auto, explicit)


def traced_automatically(function: Callable[..., Result]) -> Callable[..., Result]:
    """The same for a function of arrays within a caller's program. Each device gets all results."""
    if not explicit_is_set():
        return function
    return jax.sharding.auto_axes(function, out_sharding=PartitionSpec())
