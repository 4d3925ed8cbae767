"""The result of `Clusters.bootstrap`."""

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxband._api.on_host import Judged
from jaxband._xla.control import fetch


class ClusterConfidence(Judged):
    """How far each label and each mode can be trusted. Made by `Clusters.bootstrap`.

    Attributes:
        membership: `(n, k)`, each row's probability of belonging to each cluster.
        stability: `(n,)`, each row's membership of its own cluster.
        certain: `(n,)`. With probability `level`, the labels of these rows are all right at once.
        axes: `(k, d, d)`. With probability `level`, the true mode j lies in the ellipsoid
            `modes[j] + axes[j] @ u`, ‖u‖ ≤ 1. NaN for a mode that persisted in too few draws.
        persistence: `(k,)`, the share of draws in which a cluster still has a mode. It is no test:
            a lone outlier persists in every draw. `Clusters.significant` is the test.
        level: of `certain` and of the ellipsoids.
        status: a `Status` code; `ok` and `message` read it.

    Example:
        >>> noise = jax.random.normal(jax.random.key(0), (300, 2))
        >>> clusters = jb.modal_clusters(noise.at[:100, 0].add(12.0), bandwidth=1.0)
        >>> confidence = clusters.bootstrap(jax.random.key(1), num_draws=40)
        >>> confidence.membership[0].tolist(), bool(confidence.certain.all())
        ([0.0, 1.0], True)
    """

    stability: Float[Array, " n"]
    persistence: Float[Array, " k"]
    axes: Float[Array, "k d d"]
    level: float
    certain: Bool[Array, " n"] | None = None
    #: The rows, the clusters and the values of the memberships that are not zero.
    shares: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None

    @property
    def membership(self) -> Float[Array, "n k"]:
        """Each row's probabilities, which sum to one. They are equal where no line finds a mode."""
        table = np.zeros((len(self.stability), len(self.persistence)), self.stability.dtype)
        if self.shares is not None:
            table[self.shares[:2]] = self.shares[2]
        table += (1 - table.sum(axis=1, keepdims=True)).round(5) / table.shape[1]
        return jax.device_put(table)

    def __repr__(self) -> str:
        certain = 0 if self.certain is None else np.mean(fetch(self.certain))
        lasting = np.array2string(fetch(self.persistence), precision=2, threshold=12)
        sure = f"{certain:.1%} certain at level {self.level:g}"
        text = f"ClusterConfidence({sure}, persistence {lasting})"
        return f"{text}\n{self.message}" if self.verdict.status else text
