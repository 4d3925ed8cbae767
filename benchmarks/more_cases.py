"""Densities for coverage studies, beyond those of mixtures.json."""

from typing import Any

import numpy as np


def _tilted(angle: float, long: float, short: float) -> np.ndarray:
    rotation = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    return rotation @ np.diag([long**2, short**2]) @ rotation.T


def _case(weights: Any, means: Any, covariances: Any, start: list[float]) -> dict[str, Any]:
    return {"weights": weights, "means": means, "covariances": covariances, "start": start}


_ALONG = np.linspace(-1.8, 1.8, 7)
_TURNS = np.linspace(-1.2, 1.2, 9)

MORE = {
    "thin_arc": _case(
        np.exp(-(_TURNS**2)),
        2 * np.stack([np.sin(_TURNS), np.cos(_TURNS)], axis=1),
        [_tilted(-turn, 0.45, 0.3) for turn in _TURNS],
        [1.5, 1.6],
    ),
    "spike": _case(
        [0.8, 0.2], [[0.0, 0.0], [0.5, 0.3]], [np.eye(2), 0.06 * np.eye(2)], [-0.5, 0.8]
    ),
    "long_tails": _case(
        [0.3, 0.4, 0.22, 0.08],
        [[0.0, 0.0]] * 4,
        [_tilted(0.5, 1.3 * s, 0.8 * s) for s in (0.65, 1.1, 2, 4.5)],
        [1.0, -0.6],
    ),
    # A parabolic ridge.
    "arc": _case(
        np.exp(-(_ALONG**2) / 1.6),
        np.stack([_ALONG, 0.35 * _ALONG**2], axis=1),
        [_tilted(np.arctan(0.7 * x), 0.55, 0.4) for x in _ALONG],
        [1.1, 0.9],
    ),
    # Three scales, one inside the other.
    "nested": _case(
        [0.35, 0.4, 0.25],
        [[0.0, 0.0], [0.6, -0.3], [0.8, -0.1]],
        [_tilted(0, 2.0, 1.6), _tilted(1, 0.9, 0.7), _tilted(0.3, 0.45, 0.35)],
        [0.0, 0.5],
    ),
    # A scale mixture with tails like those of Student's t with two degrees of freedom.
    "heavy": _case(
        [0.25, 0.35, 0.25, 0.11, 0.04],
        [[1.0, -2.0]] * 5,
        [_tilted(-0.8, 1.4 * s, 0.9 * s) for s in (0.6, 1.0, 1.9, 4.0, 12.0)],
        [2.1, -1.6],
    ),
}
