"""Reads and writes what a release offered and answered.

A record is made by `python -m tests.release.programs_<release>`, with that release's `jaxband`
in place of this one. It is never made from later code.
"""

import dataclasses
import inspect
import json
import pathlib
import re
import warnings

import numpy as np

import jaxband as jb
from jaxband.sklearn import ModalClustering

FOLDER = pathlib.Path(__file__).parent
MADE_BY_USERS = (
    jb.CoverageStudy,
    jb.GaussianMixture,
    jb.Kernel,
    jb.Method,
    jb.Process,
    jb.Shape,
    jb.Spread,
    ModalClustering,
    tuple,
)


def public():
    """Every public function and class, by name."""
    names = {name: getattr(jb, name) for name in jb.__all__}
    return names | {"ModalClustering": ModalClustering}


def _parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def _members(kind):
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    names = {*dir(kind), *(field.name for field in fields)}
    if issubclass(kind, tuple):
        names -= {*dir(tuple)}
    members = {}
    for name in sorted(names):
        if name.startswith("_") and name != "__call__":
            continue
        found = inspect.getattr_static(kind, name, None)
        found = getattr(found, "method", found)  # equinox wraps methods
        found = getattr(found, "__func__", found)
        members[name] = _parameters(found) if inspect.isfunction(found) else None
    return members


def interface(values):
    """Each name with its parameters, and for a class its attributes and methods."""
    names = {}
    for name, value in values.items():
        if not inspect.isclass(value):
            names[name] = _parameters(value)
        elif issubclass(value, int | Warning):
            names[name] = None
        else:
            names[name] = _parameters(value) if issubclass(value, MADE_BY_USERS) else None
            names |= {f"{name}.{member}": found for member, found in _members(value).items()}
    return names | {f"Status.{status.name}={status.value}": None for status in jb.Status}


def _rounded(value):
    array = np.asarray(value)
    if array.dtype.kind == "f":
        array = np.vectorize(lambda x: float(f"{x:.5g}"))(array)
    return array.tolist()


def documented(reference, methods):
    """The interface, less members that neither their class's docstring nor the reference lists.

    `methods` is the pattern that follows a class's name in the reference, and captures its methods.
    """

    def is_listed(name):
        owner, _, member = name.partition(".")
        if not member or owner == "Status":
            return True
        docstring = inspect.getdoc(public()[owner]).partition("Example:")[0]
        attributes = re.findall(r"^ +([\w, ]+):", docstring, re.MULTILINE)
        quoted = re.findall(r"`(\w+)[`(]", docstring)
        listed = re.findall(rf"\b{owner}{methods}", reference)
        return member in re.findall(r"\w+", " ".join(attributes + quoted + listed))

    return {name: value for name, value in interface(public()).items() if is_listed(name)}


def write(release, names, programs):
    """Run the programs, and store their answers beside the interface."""
    warnings.simplefilter("ignore", jb.BandWarning)
    parts = {"interface": names}
    for program in programs:
        parts[program.__name__] = {name: _rounded(value) for name, value in program().items()}
    lines = (f'"{name}": {json.dumps(parts[name], separators=(",", ":"))}' for name in parts)
    (FOLDER / f"{release}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def read(release):
    """The release's interface, and the answers of each program by its name."""
    return json.loads((FOLDER / f"{release}.json").read_text())
