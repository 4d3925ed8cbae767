"""Reads the exports of format 1 as today's classes."""

import collections
import json
from typing import NamedTuple

import jax
from jax import export
from jaxtyping import PyTree

from jaxband._flow.curve import Cubic, Curve
from jaxband._flow.trajectory import Trajectory

_Steps = collections.namedtuple("_Steps", ["sizes", "ends", "gaps", "rates", "dense"])


def from_format_1(kind: type, fields: dict[str, PyTree]) -> dict[str, PyTree]:
    """A stored object's fields, by today's names."""
    if kind is Trajectory:
        fields["curve"] = fields.pop("solution")
    return fields


class _Solution(NamedTuple):
    """A line's record in format 1, which had more arrays than a `Curve` has.

    The stored program returns them all. So this node takes them in its results' tree, and is put
    together as a `Curve`.
    """

    description: str
    children: tuple[PyTree, ...]


def _as_curve(description: str, children: tuple[PyTree, ...]) -> Curve:
    steps = children[0]
    uniform = json.loads(description)["static"]["uniform"]
    return Curve(steps.sizes, Cubic(steps.ends, steps.dense["terms"]), uniform)


def register() -> None:
    """Register the classes that format 1 alone has."""
    jax.tree_util.register_pytree_node(
        _Solution,
        lambda stored: (stored.children, stored.description),
        _as_curve,  # type: ignore[arg-type]  # it comes back as another class
    )
    export.register_pytree_node_serialization(
        _Solution,
        serialized_name="jaxband.Solution",
        serialize_auxdata=str.encode,  # type: ignore[arg-type]  # jax's protocol fixes the names
        deserialize_auxdata=bytes.decode,  # type: ignore[arg-type]
        from_children=_Solution,  # type: ignore[arg-type]
    )
    export.register_namedtuple_serialization(_Steps, serialized_name="jaxband.Steps")
