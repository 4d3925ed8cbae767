"""Lets `jax.export` serialise functions that return lines, draws and bands.

Each class is stored by its name and the names of its fields, as JSON with a format number. A change
to those fields needs a new number, and a step in `migration.py` that reads the old one.
"""

import contextlib
import dataclasses
import json
from collections.abc import Sequence

import jax
from jax import export
from jaxtyping import PyTree

from jaxband._api import migration
from jaxband._api.band import Band
from jaxband._api.draws import ErrorDraws
from jaxband._api.line import Line
from jaxband._api.tuning import ThinnestBand, TunedBandwidth
from jaxband._flow.curve import Cubic, Curve
from jaxband._flow.trajectory import Trajectory
from jaxband._inference.onward import Onward
from jaxband._inputs.header import Header
from jaxband._sample.domain import Domain
from jaxband._sample.frame import Conversion, Frame, Magnitude
from jaxband._tuning.descent import History
from jaxband._xla.jet import Jet

FORMAT = 2
MODULES = (Band, ErrorDraws, Line, Trajectory, Curve, Frame, Domain, Magnitude)
TUPLES = (ThinnestBand, TunedBandwidth, History, Conversion, Cubic, Jet, Onward)


def _encoded(name: str, value: PyTree) -> PyTree:
    if name == "header" and value.units is not None:
        raise ValueError("A result with units cannot be serialised. Pass plain numbers as data.")
    return value


def _decoded(name: str, value: PyTree) -> PyTree:
    if isinstance(value, list):
        value = tuple(_decoded("", part) for part in value)
    return Header(*value) if name == "header" else value


def _register(kind: PyTree) -> None:
    fields = dataclasses.fields(kind)
    static = [field.name for field in fields if field.metadata.get("static")]
    arrays = [field.name for field in fields if field.name not in static]

    # An instance whose fields hold their own names shows where equinox keeps each static one.
    named = object.__new__(kind)
    for field in fields:
        object.__setattr__(named, field.name, field.name)
    structure: PyTree = jax.tree.structure(named)
    layout = structure.node_data()

    def write(node_data: PyTree) -> bytes:
        values = {name: _encoded(name, node_data[layout[1].index(name)]) for name in static}
        return json.dumps({"format": FORMAT, "arrays": arrays, "static": values}).encode()

    def build(stored: PyTree, children: Sequence[PyTree]) -> PyTree:
        if stored["format"] > FORMAT:
            raise ValueError("This function was exported by a newer jaxband. Upgrade jaxband.")
        values = {name: _decoded(name, value) for name, value in stored["static"].items()}
        values |= dict(zip(stored["arrays"], children, strict=True))
        return kind(**(migration.from_format_1(kind, values) if stored["format"] == 1 else values))

    export.register_pytree_node_serialization(
        kind,
        serialized_name=f"jaxband.{kind.__name__}",
        serialize_auxdata=write,
        deserialize_auxdata=json.loads,
        from_children=build,  # type: ignore[arg-type]  # jax's protocol fixes the names
    )


def register() -> None:
    """Register every class that a result is made of. A second import finds the names taken."""
    with contextlib.suppress(ValueError):
        for kind in MODULES:
            _register(kind)
        for named in TUPLES:
            export.register_namedtuple_serialization(
                named, serialized_name=f"jaxband.{named.__name__}"
            )
        migration.register()
