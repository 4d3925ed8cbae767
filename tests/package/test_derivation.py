"""docs/adaptive.md is enough to write the default again: here it is, in NumPy, from that page."""

import numpy as np
import pytest
from scipy import integrate, special

import jaxband as jb
from tests.helpers import KEY, START, sample

WIDTHS = 4 * 2 ** (-np.arange(10) / 2)


def outer(vectors):
    return vectors[..., :, None] * vectors[..., None, :]


def moments(rows, z, h, leave_out=None):
    """For each z and row, its terms in N and in N's two derivatives per width."""
    u = (rows - z[:, None]) / np.reshape(h, (-1, 1, 1))
    k = np.exp(-np.sum(u**2, axis=-1, keepdims=True) / 2)
    if leave_out is not None:
        k[np.arange(len(z)), leave_out] = 0
    return np.concatenate([k, k * u, k * (outer(u) - np.eye(2)).reshape(*k.shape[:2], 4)], axis=-1)


def fit(sums, h, prior=1):
    """ℓ, N and the score."""
    count = sums[..., 0] + 0.001
    g = sums[..., 1:3] / count[..., None]
    b = (sums[..., 3:] / count[..., None]).reshape(*count.shape, 2, 2) - outer(g)
    c = np.eye(2) + b * (count / (count + prior))[..., None, None]
    pull = np.linalg.solve(c, g[..., None])[..., 0]
    return (
        np.log(count / h**2 / np.linalg.det(c) ** 0.5) - (g * pull).sum(-1) / 2,
        count,
        pull / np.reshape(h, (-1, 1)),
    )


def gradient(function, z):
    return np.stack([(function(z + e) - function(z - e)) / 2e-4 for e in 1e-4 * np.eye(2)], -1)


def ladder(rows, z, leave_out=None):
    """ℓ and N at each width, `(widths, points)`."""
    fits = [fit(moments(rows, z, h, leave_out).sum(axis=1), h)[:2] for h in WIDTHS]
    return np.swapaxes(fits, 0, 1)


def standardized_details(rows):
    """The v at each row. There are at most 256, so that all are surveyed."""
    own, w = np.arange(len(rows)), np.linspace(0, 12, 2000)
    kappa = [(1 + x**2 / 2) * np.exp(-(x**2) / 2) for x in (w, 2**0.5 * w)]
    c = (kappa[0] - kappa[1]) ** 2 @ w**3 / (np.exp(-(w**2) / 2) @ w)
    slopes = np.diff(gradient(lambda z: ladder(rows, z, own)[0], rows), axis=0)
    return (
        slopes
        * (WIDTHS[1:, None] * np.sqrt((ladder(rows, rows, own)[1][1:] - 0.001).clip(0) / c))[
            ..., None
        ]
    )


def signal(here, overall):
    return special.expit(-5.6 + 5.5 * np.log(here) + 3.7 * (1 - overall**-2))


def kernel_shape(data):
    mean, sigma = data.mean(axis=0), np.cov(data.T)
    for number in range(8):
        precision = np.linalg.inv(sigma if number >= 4 else np.diag(np.diag(sigma)))
        weights = np.exp(-((np.sum((data - mean) @ precision * (data - mean), axis=1) / 28) ** 4))
        mean, sigma = np.average(data, 0, weights), np.cov(data.T, aweights=weights)
    root, h = np.linalg.cholesky(sigma), 0.7 * (len(data) / 2000) ** (-1 / 6)
    for _ in range(4):
        z = data @ np.linalg.inv(root).T
        _, count, score = fit(moments(z, z, h, np.arange(len(z))).sum(axis=1), h, prior=2)
        information = np.average(outer(score), 0, count / (count + 4))
        information += root.T @ np.linalg.inv(sigma) @ root / (1 + count.mean())
        root = root @ np.linalg.cholesky(np.linalg.inv(information))
    for _ in range(2):
        each = outer(standardized_details(data @ np.linalg.inv(root).T)).mean(axis=1)
        totals = 0.05 + np.trace(each, axis1=1, axis2=2)
        energy = np.tensordot(np.exp(-2 * np.log(totals / 3) ** 2) / totals, each, 1)
        blend = 0.4 * np.eye(2) + 0.6 * energy / np.linalg.det(energy) ** 0.5
        stretch = np.linalg.cholesky(np.linalg.inv(blend))
        root = root @ stretch / np.linalg.det(stretch) ** 0.5
    used = np.cumprod(signal(totals, totals)).sum()
    return root / 2 ** (np.log1p(np.exp(2 * used - 12)) / 4)


class Estimate:
    def __init__(self, data):
        self.root = kernel_shape(data)
        self.rows = data @ np.linalg.inv(self.root).T
        squares = np.sum(standardized_details(self.rows) ** 2, axis=-1) + 0.05
        self.energies = squares / (1 + squares / 50)

    def gates(self, z):
        squares = np.sum((z[:, None] - self.rows) ** 2, axis=-1)
        near = special.softmax(-squares / (2 * (1.7 * WIDTHS[1:, None, None]) ** 2), axis=-1)
        here, counts = np.sum(near * self.energies[:, None], axis=-1), ladder(self.rows, z)[1][1:]
        overall = self.energies.mean(axis=1, keepdims=True)
        return np.cumprod(signal(here, overall) * counts / (counts + 2), axis=0)

    def log_density(self, z):
        logs, gates = ladder(self.rows, z)[0], self.gates(z)
        kept = gates - 0.8 * np.diff(gates, axis=0, append=0)
        constant = np.log(len(self.rows) * 2 * np.pi * np.linalg.det(self.root))
        return logs[0] + np.sum(kept * np.diff(logs, axis=0), axis=0) - constant

    def scale(self, z):
        return 4 * 2 ** (-self.gates(z).sum(axis=0) / 2)


def anchors_around(line, scales):
    k, s = np.arange(96)[:, None], np.linspace(0, 1, 96)
    u = (k + 0.5) * np.sqrt([2, 3, 5]) % 1
    steps = np.linalg.norm(np.diff(line, axis=0), axis=1) / (scales[1:] + scales[:-1])
    along, share = np.append(0, np.cumsum(steps)) / steps.sum(), np.minimum(1, 7 * s / 5)
    *feet, h = (np.interp(share, along, values) for values in (*line.T, scales))
    r, direction = 0.15 + u[:, 0] * (1.3 + 1.7 * s), special.ndtri(u[:, 1:])
    offsets = direction * (r * h / np.linalg.norm(direction, axis=1))[:, None]
    return np.transpose(feet) + offsets, (0.55 + 0.2 * r) * h


def noise_factor(estimate, anchors):
    """F `(3, anchors, rows)` such that F @ u is the noise in ℓ and its gradient."""
    rows, gates = estimate.rows, estimate.gates(anchors)
    nu = (WIDTHS[0] ** -3 + np.diff(WIDTHS**-3) @ gates) ** (-1 / 3) / (
        1.23 + 6.7 / len(rows) ** 0.5
    )

    def effects(z):
        terms = moments(rows, z, nu).swapaxes(0, 1)
        up, down = (fit(terms.sum(axis=0) + e * terms, nu)[0] for e in (1e-3, -1e-3))
        return (up - down).T / 2e-3

    psi = np.concatenate([effects(anchors)[None], np.moveaxis(gradient(effects, anchors), -1, 0)])
    return psi - psi.mean(axis=-1, keepdims=True)


def errors_of(estimate, line, times, count):
    z = line @ np.linalg.inv(estimate.root).T
    anchors, widths = anchors_around(z, estimate.scale(z))

    def basis(z):
        bumps = np.exp(-np.sum((z[:, None] - anchors) ** 2, axis=-1) / (2 * widths**2))
        return bumps / (0.02 + bumps.sum(axis=1, keepdims=True))

    logs, design = estimate.log_density(anchors), basis(anchors)
    values = np.vstack([logs - logs.mean(), gradient(estimate.log_density, anchors).T])
    normal = np.random.default_rng(0).normal(size=(len(estimate.rows), count + 1))
    normal[:, 0] = 0
    drawn = values[..., None] + noise_factor(estimate, anchors) @ normal
    coefficients = np.linalg.solve(design.T @ design + 2e-5 * np.eye(96), design.T) @ drawn
    metric = np.linalg.inv(estimate.root.T @ estimate.root)  # the identity, as it looks in z

    def field(_, flat):
        log, *gamma = np.einsum("bk,ckb->cb", basis(flat.reshape(-1, 2)), coefficients)
        return (np.exp(logs.mean() + log)[:, None] * np.transpose(gamma) @ metric).ravel()

    paths = integrate.solve_ivp(field, times[[0, -1]], np.tile(z[0], count + 1), t_eval=times).y
    lines = paths.reshape(count + 1, 2, -1).mT @ estimate.root.T
    return lines[0] - lines[1:]


def radius_of(errors, times, root, level):
    y, omega = np.sum((errors @ np.linalg.inv(root).T) ** 2, axis=-1), 1
    for _ in range(3):
        omega = (1 + (y / (30 * np.mean(omega * y, axis=0))) ** 4) ** -0.25
    lengths = np.linalg.norm(errors, axis=-1)
    sigma = np.sqrt(np.mean(omega * lengths**2, axis=0))
    shape = sigma * (1 + np.log1p(times[-1] / (100 * times))) ** 0.25
    radius = np.quantile(np.max(lengths / shape, axis=1), level) * shape
    return np.minimum(radius, 1.25 * np.hypot(lengths.max(), sigma.max()))


@pytest.fixture(scope="module")
def estimate():
    return Estimate(sample(256))


def test_the_pages_estimate_is_the_librarys(estimate):
    points = sample(30, seed=1)
    theirs = jb.kde(sample(256), bandwidth="adaptive").pdf(points)
    ours = np.exp(estimate.log_density(points @ np.linalg.inv(estimate.root).T))
    np.testing.assert_allclose(ours, theirs, rtol=2e-3)


def test_the_pages_band_is_the_librarys(estimate):
    band = jb.confidence_band(KEY, sample(256), np.add(START, [-1.5, 0.3]), level=0.8)
    line, times = np.asarray(band.center, float), np.asarray(band.times, float)
    scales = estimate.scale(line @ np.linalg.inv(estimate.root).T)[:, None, None]
    np.testing.assert_allclose(
        scales**2 * (estimate.root @ estimate.root.T), band.bandwidths, rtol=0.01
    )
    errors = errors_of(estimate, line, times, 2000)[:, 1:]
    # The two use other random numbers. Ours has twice the draws, so the error is mostly theirs.
    error = float(band.critical_value_error / band.critical_value)
    ours = radius_of(errors, times[1:], estimate.root, 0.8)
    np.testing.assert_allclose(ours, band.radius[1:], rtol=4 * error)
