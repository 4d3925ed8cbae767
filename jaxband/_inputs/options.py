"""Checks of every argument but the data. What is traced is checked later, by status."""

import numbers
from collections.abc import Collection
from typing import TypeVar, cast

import jax
import numpy as np
from jax.sharding import Mesh
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray

from jaxband._estimators.bandwidth import RULES
from jaxband._estimators.choice import is_named
from jaxband._estimators.estimator import EstimatorFactory
from jaxband._estimators.kernels import GAUSSIAN, Gaussian, Kernel
from jaxband._flow.flows import TIME_POWERS, Flow
from jaxband._inputs import arrays
from jaxband._inputs.header import Header, lengths_by_column
from jaxband._inputs.tables import Foreign
from jaxband._sample.frame import Magnitude
from jaxband._sample.sample import Sample
from jaxband._xla.control import as_pytree
from jaxband._xla.meshes import automatic
from jaxband._xla.placement import namespace

T = TypeVar("T")


def as_key(key: Foreign, signature: str) -> PRNGKeyArray:
    """A single typed key, from either kind."""
    if not arrays.is_key(key):
        raise ValueError(
            f"key must be a JAX random key such as jax.random.key(0), not {type(key).__name__}. "
            f"The order of the arguments is {signature}."
        )
    key = jax.random.wrap_key_data(key) if key.dtype == np.uint32 else key
    if key.shape:
        raise ValueError(f"key must be one key, but has shape {key.shape}. Use vmap for several.")
    return key


def as_choice(value: object, name: str, valid: Collection[str], others: str = "") -> str:
    """One of a set of named options."""
    if not isinstance(value, str) or value not in valid:
        choices = arrays.listing(valid, len(valid))
        raise ValueError(
            f"{name}={arrays.brief(value)} is unknown. Valid options are {choices}{others}."
        )
    return value


def as_instance(value: object, name: str, kind: type[T]) -> T:
    """An object of the given family, with its Python floats made traceable."""
    if not isinstance(value, kind):
        public = [c.__name__ for c in kind.__subclasses__() if c.__name__[0] != "_"]
        raise ValueError(
            f"{name}={arrays.brief(value)} is unknown. Valid options are "
            f"{', '.join(f'jaxband.{member}(...)' for member in sorted(public))}."
        )
    return jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, float) else leaf, value)


def as_kernel(kernel: object) -> Kernel:
    """A kernel. It is static, since its constants are integrated on the host."""
    as_instance(kernel, "kernel", Kernel)
    if any(isinstance(leaf, jax.Array | np.ndarray) for leaf in jax.tree.leaves(kernel)):
        raise ValueError("kernel has a field that is an array. Use Python numbers or tuples.")
    return cast(Kernel, kernel)


def as_estimator(
    estimator: object, bandwidth: object, kernel: Kernel, sample: Sample
) -> EstimatorFactory | None:
    """None, or a function that makes an `Estimator`, in a form that can cross `jit`."""
    if sample.walls and (estimator is not None or kernel not in (GAUSSIAN, Gaussian(order=4))):
        raise ValueError(
            "With bounds, the kernel must be Gaussian of order 2 or 4, and estimator must be None: "
            "no others are corrected at a wall."
        )
    if is_named(bandwidth, "adaptive") and (estimator is not None or kernel != GAUSSIAN):
        raise ValueError(
            'bandwidth="adaptive" is an estimate of its own. Pass no kernel and no estimator.'
        )
    if estimator is not None and not callable(estimator):
        raise ValueError(
            "estimator must be None or a function of (sample, bandwidth, kernel) that returns an "
            f"Estimator, not {type(estimator).__name__}."
        )
    return as_pytree(estimator)


def as_flow(flow: object) -> Flow:
    """A named flow, or that of a function φ."""
    if callable(flow):
        return Flow("phi", as_pytree(flow))
    return Flow(as_choice(flow, "flow", TIME_POWERS, ", or a function phi(density, x)"))


def as_count(value: object, name: str, least: int) -> int:
    """A Python integer, which fixes a shape."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(
            f"{name} must be an integer of at least {least}, and static under jit, not "
            f"{arrays.brief(value)}."
        )
    return int(value)


def as_switch(value: object, name: str) -> bool:
    """A Python bool."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(
            f"{name}={arrays.brief(value)} is unknown. Valid options are True and False."
        )
    return bool(value)


def as_scalar(value: object, name: str, below: float, remedy: str) -> Foreign:
    """A number in (0, below); a float64 on the host, or traced."""
    scalar = arrays.to_numbers(value, name)
    if scalar.shape:
        raise ValueError(f"{name} must be one number, but has shape {scalar.shape}. {remedy}")
    if not isinstance(scalar, np.ndarray):
        return scalar
    if not 0 < scalar < below:
        wanted = "positive and finite" if below == np.inf else f"between 0 and {below:g}"
        raise ValueError(f"{name} must be {wanted}, not {arrays.brief(value)}. {remedy}")
    return scalar.astype(np.float64)


def as_level(level: object, dtype: DTypeLike) -> Float[Array, ""]:
    """A confidence level."""
    return as_scalar(level, "level", 1, "Give a probability such as 0.95.").astype(dtype)


def as_horizon(horizon: object, dtype: DTypeLike) -> Magnitude | None:
    """The horizon, or None for the mode."""
    if horizon is None:
        return None
    remedy = "Give a time, or None to follow the line to its mode."
    return Magnitude.of(as_scalar(horizon, "horizon", np.inf, remedy), dtype)


def as_lengths(value: object, name: str, origin: Array, header: Header) -> Float[Array, "d d"]:
    """A length, d lengths or a (d, d) matrix, as a matrix of squared lengths.

    Traced input that is not valid becomes NaN, which the program reports by status.
    """
    dimension = len(origin)
    dtype = origin.dtype
    array = lengths_by_column(value, name, dimension, header)
    if array.shape not in ((), (dimension,), (dimension, dimension)):
        raise ValueError(
            f"{name} has shape {array.shape}. Give one length, {dimension} lengths or a "
            f"({dimension}, {dimension}) matrix."
        )
    xp = namespace(array)
    on_host = xp is np
    array = array.astype(np.float64 if on_host else dtype)
    if isinstance(array, np.ndarray):
        arrays.require_finite(np.where(np.isnan(array), np.nan, 0), name)
    with np.errstate(all="ignore"):
        if array.ndim == 2:
            spread = xp.sqrt(xp.diagonal(array))
            skew = xp.abs(array - array.T) / xp.outer(spread, spread)
            # A finite difference in one entry is not a mistake; a triangular factor is.
            valid = (skew < 1e-2).all()
            matrix = (array + array.T) / 2
        else:
            valid = (array > 0).all()
            matrix = xp.diag(xp.broadcast_to(array**2, (dimension,)))
        matrix = xp.where(valid, matrix, xp.nan).astype(dtype)
    if on_host and not _is_positive_definite(matrix):
        raise ValueError(
            f"{name} is not positive definite. Give positive, finite lengths, or a symmetric "
            f"matrix with positive eigenvalues; got {arrays.brief(array)}."
        )
    return matrix


def _is_positive_definite(matrix: np.ndarray) -> bool:
    if not np.isfinite(matrix).all() or (np.diagonal(matrix) <= 0).any():
        return False
    spread = np.sqrt(np.diagonal(matrix))
    return np.linalg.eigvalsh(matrix / np.outer(spread, spread))[0] > np.finfo(matrix.dtype).eps


def as_bandwidth(
    bandwidth: object, origin: Array, header: Header, rules: Collection[str] = RULES
) -> Float[Array, "d d"] | str:
    """The matrix H, or the name of a rule."""
    if isinstance(bandwidth, str) or bandwidth is None:
        return as_choice(bandwidth, "bandwidth", (*rules, "adaptive"), ", lengths or a matrix")
    return as_lengths(bandwidth, "bandwidth", origin, header)


def as_metric(metric: object, origin: Array, header: Header) -> Float[Array, "d d"] | str:
    """The matrix G, or "std"."""
    if isinstance(metric, str):
        return as_choice(metric, "metric", ("std",), ", None, lengths or a matrix")
    return as_lengths(1.0 if metric is None else metric, "metric", origin, header)


def as_mesh(mesh: object) -> Mesh | None:
    """A mesh with automatic axes, or None."""
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh):
        raise ValueError(f"mesh must be a jax.sharding.Mesh or None, not {type(mesh).__name__}.")
    return automatic(mesh)
