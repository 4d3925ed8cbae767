"""docs/adaptive.md is enough to write the default again: here it is, in NumPy, from that page."""

import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxband as jb
from benchmarks import truths
from tests.helpers import KEY, START, sample

WIDTHS = np.append([128, 64, 32, 16, 8], 4 * 2 ** (-np.arange(10) / 2))
RATIOS = (WIDTHS[:-1] / WIDTHS[1:])[:, None]


def outer(vectors):
    return vectors[..., :, None] * vectors[..., None, :]


def moments(rows, z, h):
    """For each z and row, its terms in N and in N's two derivatives per width."""
    u = (rows - z[:, None]) / np.reshape(h, (-1, 1, 1))
    k = np.exp(-np.sum(u**2, axis=-1, keepdims=True) / 2)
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


def ladder(rows, z):
    """ℓ and N at each width, `(widths, points)`."""
    fits = [fit(moments(rows, z, h).sum(axis=1), h)[:2] for h in WIDTHS]
    return np.swapaxes(fits, 0, 1)


def detail_variances(power):
    """The c of each detail: with the power 3 of its gradient, and with 1 of its value."""
    w = np.linspace(0, 12, 2000)
    kappa = [(1 + x**2 / 2) * np.exp(-(x**2) / 2) for x in (w, RATIOS * w)]
    return (kappa[0] - kappa[1]) ** 2 @ w**power / (np.exp(-(w**2) / 2) @ w)


def sites_of(data, root):
    """The 256 sites, and their shares."""
    rows = data @ np.linalg.inv(root).T

    def cell(members, parent):
        parts = members / members.sum()
        own = np.cov(rows.T, aweights=parts, ddof=0)
        return members, parts @ rows, own + (0.001 + (parts @ parts) ** 2) * parent

    cells = [cell(np.full(len(rows), 1 / len(rows)), np.eye(2))]
    for axis in [0, 1] * 4:
        halves = []
        for side in (-1, 1):
            for members, mean, sigma in cells:
                t = np.clip(side * (rows[:, axis] - mean[axis]) / sigma[axis, axis] ** 0.5, -3, 3)
                halves.append(cell(members * special.expit(5 * (t + t**3)), sigma))
        cells = halves
    members, means, sigmas = map(np.array, zip(*cells, strict=True))
    u = np.random.default_rng(0).normal(size=(256, 2, 1))
    u *= 2**0.5 / np.linalg.norm(u, axis=1, keepdims=True)
    return (means + (np.linalg.cholesky(sigmas) @ u)[..., 0]) @ root.T, members.sum(axis=1)


def standardized_details(rows, sites):
    """The v at each site."""
    slopes = np.diff(gradient(lambda z: ladder(rows, z)[0], sites), axis=0)
    counts = (ladder(rows, sites)[1][1:] - 0.001).clip(0)
    return slopes * (WIDTHS[1:, None] * np.sqrt(counts / detail_variances(3)[:, None]))[..., None]


def limited(values, most):
    return values / (1 + (values / most) ** 4) ** 0.25


def log_odds(here, overall):
    return -5.6 + 5.5 * np.log(here) + 3.7 * (1 - overall**-2)


def gates(own, shown):
    odds = own + np.exp(-5.6) * np.triu(np.ones((len(own), len(own))), 1) @ (shown * own)
    return shown * np.cumprod(odds / (1 + odds), axis=0)


def kernel_shape(data):
    mean, sigma = data.mean(axis=0), np.cov(data.T)
    for number in range(8):
        precision = np.linalg.inv(sigma if number >= 4 else np.diag(np.diag(sigma)))
        weights = np.exp(-((np.sum((data - mean) @ precision * (data - mean), axis=1) / 28) ** 4))
        mean, sigma = np.average(data, 0, weights), np.cov(data.T, aweights=weights)
    root = np.linalg.cholesky(sigma)
    sites, shares = sites_of(data, root)
    for crowding in (1 / 96, 1 / 4, 2, 1):
        h = 0.7 * (len(data) / 2000) ** (-1 / 6) * crowding**0.5
        rows, z = (points @ np.linalg.inv(root).T for points in (data, sites))
        _, count, score = fit(moments(rows, z, h).sum(axis=1), h, prior=2)
        count = (count - 0.001).clip(1e-9)
        weights = shares * count / (count + 4)
        if crowding != 1:
            squares = np.sum(score**2, axis=1) + 1e-12 / h**2
            weights /= np.hypot(1, squares / (6 * stats.gmean(squares, weights=weights)))
        information = np.average(outer(score), 0, weights)
        information += root.T @ np.linalg.inv(sigma) @ root / (1 + shares @ count)
        root = root @ np.linalg.cholesky(np.linalg.inv(information))
    for _ in range(2):
        rows, z = (points @ np.linalg.inv(root).T for points in (data, sites))
        each = np.average(outer(standardized_details(rows, z)[5:]), 1, shares)
        totals = 0.05 + np.trace(each, axis1=1, axis2=2)
        energy = np.tensordot(np.exp(-2 * np.log(totals / 3) ** 2) / totals, each, 1)
        blend = 0.4 * np.eye(2) + 0.6 * energy / np.linalg.det(energy) ** 0.5
        stretch = np.linalg.cholesky(np.linalg.inv(blend))
        root = root @ stretch / np.linalg.det(stretch) ** 0.5
        used = gates(np.exp(log_odds(totals, totals)), 1).sum()
        root /= 2 ** (np.log1p(np.exp(2 * used - 12)) / 4)
    return root, sites @ np.linalg.inv(root).T, shares


class Estimate:
    def __init__(self, data):
        self.root, self.sites, self.shares = kernel_shape(data)
        self.rows = data @ np.linalg.inv(self.root).T
        squares = np.sum(standardized_details(self.rows, self.sites) ** 2, axis=-1) + 0.05
        self.energies = squares / (1 + squares / 50)

    def gates(self, z):
        squares = np.sum((z[:, None] - self.sites) ** 2, axis=-1)
        near = special.softmax(
            np.log(self.shares) - squares / (2 * (1.7 * WIDTHS[1:, None, None]) ** 2), axis=-1
        )
        here, counts = np.sum(near * self.energies[:, None], axis=-1), ladder(self.rows, z)[1][1:]
        overall = self.energies @ self.shares[:, None]
        too_few = (2 / counts) ** (2 * np.log2(RATIOS)) / (1 + (counts / 20) ** 2)
        shown = np.cumprod(1 / (1 + too_few), axis=0)
        details = limited(np.diff(ladder(self.rows, z)[0], axis=0).clip(0), 1.5)
        plain = limited(counts * details**2 / (49 * detail_variances(1)[:, None]), 30) ** 4
        return gates(np.exp(log_odds(here, overall)) + plain, shown)

    def bias_guess(self, z):
        last = -np.diff(self.gates(z), axis=0, append=0)
        details = np.diff(ladder(self.rows, z)[0], axis=0)
        return np.sum(last * limited(details, 1.5) / (RATIOS**2.34 - 1), axis=0)

    def log_density(self, z):
        logs = ladder(self.rows, z)[0]
        kept = np.sum(self.gates(z) * np.diff(logs, axis=0), axis=0)
        constant = np.log(len(self.rows) * 2 * np.pi * np.linalg.det(self.root))
        return logs[0] + kept + self.bias_guess(z) - constant

    def tip(self, z):
        """The t at one point."""
        logs, counts = ladder(self.rows, z[None])[..., 0]
        dropped = -np.diff(self.gates(z[None])[:, 0], prepend=1)
        scores = np.diff(logs) * np.sqrt(counts[1:] / detail_variances(1))
        score = max(np.sum(dropped * counts[1:] / (counts[1:] + 2) * scores), 0)
        return score**6 / (score**6 + 3**6)

    def scale(self, z):
        return WIDTHS[0] / np.prod(RATIOS ** self.gates(z), axis=0)

    def extent(self, z):
        counts = ladder(self.rows, z)[1] - 0.001
        powers = np.gradient(np.log(counts.clip(1e-10)), 2 * np.log(WIDTHS), axis=0)
        growth = powers[0] + np.sum(self.gates(z) * np.diff(powers, axis=0), axis=0)
        return self.scale(z) * (1 + (0.55 / growth) ** 2) ** -0.25


def anchors_around(line, scales):
    k, s = np.arange(96)[:, None], np.linspace(0, 1, 96)
    u = (k + 0.5) * np.sqrt([2, 3, 5]) % 1
    steps = np.linalg.norm(np.diff(line, axis=0), axis=1) / (scales[1:] + scales[:-1])
    along, share = np.append(0, np.cumsum(steps)) / steps.sum(), np.minimum(1, 7 * s / 5)
    *feet, h = (np.interp(share, along, values) for values in (*line.T, scales))
    r, direction = 0.15 + u[:, 0] * (1.3 + 2.7 * s), special.ndtri(u[:, 1:])
    offsets = direction * (r * h / np.linalg.norm(direction, axis=1))[:, None]
    return (
        np.transpose(feet) + offsets,
        (0.55 + 0.2 * r) * h,
        np.where(share == 1, r, np.inf).argmin(),
    )


def noise_factor(estimate, anchors, nearest_end):
    """F `(3, anchors, rows + 1)` such that F @ u is the noise and bias in ℓ and its gradient."""
    rows, gates = estimate.rows, estimate.gates(anchors)
    nu = (WIDTHS[0] ** -3 + np.diff(WIDTHS**-3) @ gates) ** (-1 / 3) / (1 + 6.7 / len(rows) ** 0.5)
    nu /= 2 ** (estimate.tip(anchors[nearest_end]) / 2)

    def effects(z):
        terms = moments(rows, z, nu).swapaxes(0, 1)
        up, down = (fit(terms.sum(axis=0) + e * terms, nu)[0] for e in (1e-3, -1e-3))
        return (up - down).T / 2e-3

    psi = np.concatenate([effects(anchors)[None], np.moveaxis(gradient(effects, anchors), -1, 0)])
    guess = np.vstack([estimate.bias_guess(anchors), gradient(estimate.bias_guess, anchors).T])
    precision = moments(rows, anchors, nu).sum(axis=1)[:, 0] * nu**2 / 2.25  # c in the plane
    tau = 3.8 / (1 + precision * np.sum(guess[1:] ** 2, axis=0) / 0.45)
    return np.dstack([psi - psi.mean(axis=-1, keepdims=True), tau * guess])


def errors_of(estimate, line, times, count):
    z = line @ np.linalg.inv(estimate.root).T
    anchors, widths, nearest_end = anchors_around(z, estimate.extent(z))

    def basis(z):
        bumps = np.exp(-np.sum((z[:, None] - anchors) ** 2, axis=-1) / (2 * widths**2))
        return bumps / (0.02 + bumps.sum(axis=1, keepdims=True))

    logs, design = estimate.log_density(anchors), basis(anchors)
    values = np.vstack([logs - logs.mean(), gradient(estimate.log_density, anchors).T])
    normal = np.random.default_rng(0).normal(size=(len(estimate.rows) + 1, count + 1))
    normal[:, 0] = 0
    drawn = values[..., None] + noise_factor(estimate, anchors, nearest_end) @ normal
    coefficients = np.linalg.solve(design.T @ design + 2e-5 * np.eye(96), design.T) @ drawn
    metric = np.linalg.inv(estimate.root.T @ estimate.root)  # the identity, as it looks in z

    def field(_, flat):
        log, *gamma = np.einsum("bk,ckb->cb", basis(flat.reshape(-1, 2)), coefficients)
        return (np.exp(logs.mean() + log)[:, None] * np.transpose(gamma) @ metric).ravel()

    paths = integrate.solve_ivp(field, times[[0, -1]], np.tile(z[0], count + 1), t_eval=times).y
    lines = paths.reshape(count + 1, 2, -1).mT @ estimate.root.T
    return lines[0] - lines[1:]


def semi_axes(errors, times, root, level):
    y, omega = np.sum((errors @ np.linalg.inv(root).T) ** 2, axis=-1), 1
    for _ in range(3):
        omega = (1 + (y / (30 * np.mean(omega * y, axis=0))) ** 4) ** -0.25
    sigma = np.mean(omega[..., None, None] * outer(errors), axis=0)
    ball = np.trace(sigma, axis1=1, axis2=2)[:, None, None] * np.eye(2) / 2
    r = (1 + np.log1p(times[-1] / (100 * times))) ** 0.25
    shape = r[:, None, None] * np.linalg.cholesky(0.97 * sigma + 0.03 * ball)
    worst = np.linalg.norm(np.linalg.solve(shape, errors[..., None]), axis=(2, 3)).max(axis=1)
    return np.linalg.svdvals(np.quantile(worst, level) * shape)


def test_the_pages_estimate_is_the_librarys():
    estimate = Estimate(sample(256))
    points = sample(30, seed=1)
    theirs = jb.kde(sample(256), bandwidth="adaptive").pdf(points)
    ours = np.exp(estimate.log_density(points @ np.linalg.inv(estimate.root).T))
    np.testing.assert_allclose(ours, theirs, rtol=2e-3)


def sharp_tip():
    """Rows whose tip the gates pass over."""
    return truths.tip(2, 0.05, 0.0).draw(np.random.default_rng(2), 256)


@pytest.mark.parametrize(
    ("rows", "start", "has_tip"),
    [(sample(256), np.add(START, [-1.5, 0.3]), False), (sharp_tip(), [1.5, 1.0], True)],
    ids=["two normals", "sharp tip"],
)
def test_the_pages_band_is_the_librarys(rows, start, has_tip):
    estimate = Estimate(rows)
    draws = jb.error_draws(KEY, rows, start)
    band = jb.calibrate(draws.until(0.9999 * draws.times[-1]), 0.8)  # before the way onward
    line, times = np.asarray(band.center, float), np.asarray(band.times, float)
    assert (estimate.tip(np.linalg.solve(estimate.root, line[-1])) > 0.25) == has_tip
    scales = estimate.scale(line @ np.linalg.inv(estimate.root).T)[:, None, None]
    np.testing.assert_allclose(
        scales**2 * (estimate.root @ estimate.root.T), band.bandwidths, rtol=0.01
    )
    errors = errors_of(estimate, line, times, 2000)[:, 1:]
    # The two use other random numbers. Ours has twice the draws, so the error is mostly theirs.
    error = float(band.critical_value_error / band.critical_value)
    ours = semi_axes(errors, times[1:], estimate.root, 0.8)
    np.testing.assert_allclose(ours, np.linalg.svdvals(band.axes[1:]), rtol=4 * error)
