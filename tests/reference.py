"""Slow references that share no code with the package, and the regions they are compared on."""

import itertools

import mpmath as mp
import numpy as np
from scipy import special


def log_uniform(rng, low, high, size):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def draw(rng, mu, phi, nu, size=None):
    u = rng.exponential(nu, size)
    return np.clip((1 + 2 * u) * rng.beta(mu * phi, (1 - mu) * phi, size) - u, 0, 1)


def usual_points(rng, n):
    mu = rng.uniform(0.01, 0.99, n)
    phi, nu = log_uniform(rng, 0.5, 200, n), log_uniform(rng, 0.005, 2, n)
    return draw(rng, mu, phi, nu), mu, phi, nu


def wide_points(rng, n):
    mu = np.where(
        rng.random(n) < 0.5, special.expit(rng.uniform(-9.21, 9.21, n)), rng.uniform(0.01, 0.99, n)
    )
    phi, nu = log_uniform(rng, 0.05, 1e4, n), log_uniform(rng, 1e-6, 10, n)
    near = log_uniform(rng, 1e-12, 0.5, n)
    kinds = [0.0, 1.0, near, 1 - near, rng.random(n), draw(rng, mu, phi, nu), 1e-12, 1 - 1e-12]
    return np.choose(rng.integers(len(kinds), size=n), kinds), mu, phi, nu


def _fine_step(phi):
    """A third of the width of the narrowest peak in log u, which is that of a far tail."""
    return 0.35 / np.sqrt(phi + 200)


def _logpdf_and_score(y, mu, phi, nu, step):
    a, b, rest = mu * phi, (1 - mu) * phi, 1 - y
    if y > 0.5:
        a, b, y, rest = b, a, rest, y
    power, step = phi if y == 0 else phi - 1, step or _fine_step(phi)
    first = np.log(min(nu, y or 1, 1 / phi)) - 32

    def log_integrand(t):
        u = np.exp(t)
        logs = np.log(y + u) if y else t, np.log(rest + u), np.log1p(2 * u)
        return t + (a - 1) * logs[0] + (b - 1) * logs[1] - power * logs[2] - u / nu, u, logs

    coarse = np.arange(first, np.log(nu * (60 + 3 * phi)), 0.05)
    height = log_integrand(coarse)[0]
    seen = coarse[height > height.max() - 60]
    t = np.arange(max(seen[0] - 0.1, first), seen[-1] + 0.1, step)
    height, u, logs = log_integrand(t)
    log_z = logs[0] - logs[2]
    if y == 0 and t[0] == first:  # the terms further left form a geometric series
        height[0] -= np.log(-np.expm1(-a * step))
        log_z[0] -= step / np.expm1(a * step)
    total = special.logsumexp(height)
    weights = np.exp(height - total)
    value = total + np.log(t[1] - t[0]) - special.betaln(a, b) - (np.log(nu) if y else 0)
    da = weights @ log_z - special.digamma(a) + special.digamma(phi)
    db = weights @ (logs[1] - logs[2]) - special.digamma(b) + special.digamma(phi)
    return value, da, db, weights @ u / nu - (1 if y else 0)


def logpdf_and_score(y, mu, phi, nu, step=None):
    """The log-density and its derivatives in the logarithms of mu, phi and nu.

    A plain trapezoid rule in log u, with thousands of nodes.
    """
    rows = [_logpdf_and_score(*point, step) for point in zip(y, mu, phi, nu, strict=True)]
    value, da, db, dnu = np.transpose(rows)
    da, db = np.where(y > 0.5, db, da), np.where(y > 0.5, da, db)
    return value, mu * phi * (da - db), phi * (mu * da + (1 - mu) * db), dnu


def random_mixtures(rng, region, n, components):
    """``y``, ``nu``, and each component's weight, ``mu`` and ``phi``. The first gave ``y``."""
    points = usual_points if region == "usual" else wide_points
    y, mu, phi, nu = points(rng, n)
    laws = [(mu, phi), *(points(rng, n)[1:3] for _ in range(components - 1))]
    weights = np.exp(rng.normal(0, 1.5 if region == "usual" else 6, (components, n)))
    return y, nu, *(x for w, law in zip(weights, laws, strict=True) for x in (w, *law))


def log_weighted_sum(y, nu, *own, step=None):
    """The value, and its derivatives in the logarithm of each input after ``y``."""
    laws = zip(own[1::3], own[2::3], strict=True)
    return _weighted(np.array([logpdf_and_score(y, *law, nu, step) for law in laws]), own[::3])


def random_mixed_cells(rng, region, n, components):
    """As `random_mixtures`, with ``y`` rounded to one of 10 to 3,000 steps."""
    y, *others = random_mixtures(rng, region, n, components)
    steps = np.round(log_uniform(rng, 10, 3000, n))
    return (np.round(y * steps) - 0.5) / steps, (np.round(y * steps) + 0.5) / steps, *others


def log_weighted_cells(low, high, nu, *own, each=None):
    each = each or (lambda *inputs: np.transpose([*map(log_cell, *inputs)]))
    laws = zip(own[1::3], own[2::3], strict=True)
    return _weighted(np.array([each(low, high, *law, nu) for law in laws]), own[::3])


def _weighted(each, weights):
    logs = each[:, 0] + np.log(weights)
    shares = special.softmax(logs, axis=0)
    slopes = [w * x for w, law in zip(shares, each, strict=True) for x in (1, law[1], law[2])]
    return np.array([special.logsumexp(logs, axis=0), (shares * each[:, 3]).sum(axis=0), *slopes])


def mp_xb_tail(y, mu, phi, u, upper=False):
    y, mu, phi, u = map(mp.mpf, (y, mu, phi, u))
    if upper:
        y, mu = 1 - y, 1 - mu
    return mp.betainc(mu * phi, (1 - mu) * phi, 0, (y + u) / (1 + 2 * u), regularized=True)


def mp_xb_logpdf(y, mu, phi, u):
    y, mu, phi, u = map(mp.mpf, (y, mu, phi, u))
    if y in (0, 1):
        return mp.log(mp_xb_tail(y, mu, phi, u, upper=y == 1))
    a, b, z = mu * phi, (1 - mu) * phi, (y + u) / (1 + 2 * u)
    return (a - 1) * mp.log(z) + (b - 1) * mp.log(1 - z) - mp.log(mp.beta(a, b) * (1 + 2 * u))


def log_tail(y, mu, phi, nu, upper=False):
    """The definition: SciPy's incomplete beta function, averaged over the exceedance."""
    step = _fine_step(phi)
    t = np.arange(-60, np.log(60 + 3 * phi), step)
    u = nu * np.exp(t)
    a, b = mu * phi, (1 - mu) * phi
    if y > 0.5:
        a, b, y, upper = b, a, 1 - y, not upper
    tail = (special.betaincc if upper else special.betainc)(a, b, (y + u) / (1 + 2 * u))
    with np.errstate(divide="ignore"):
        return special.logsumexp(np.log(tail) + t - np.exp(t)) + np.log(step)


def random_cells(rng, region, n):
    """Cells from 1e-6 of the scale to all of it, anywhere, with and without the masses."""
    y, *params = (usual_points if region == "usual" else wide_points)(rng, n)
    centre = np.where(rng.random(n) < 0.7, y, rng.random(n))
    width = log_uniform(rng, *np.where(rng.random(n) < 0.3, [[1e-6], [3e-3]], [[3e-3], [1.5]]), n)
    low, high, is_open = centre - width / 2, centre + width / 2, rng.random(n) < 0.5
    return np.where(is_open, low.clip(0), low), np.where(is_open, high.clip(None, 1), high), *params


def log_cell(low, high, mu, phi, nu, order=12):
    """The value and its score as above: the masses, and Gauss panels of the slow density."""
    a, b = max(low, 0), min(high, 1)
    nodes, weights = np.polynomial.legendre.leggauss(order)
    step = min(2.0**-5, 0.5 / np.sqrt(phi))  # in a far tail, the peak in log u is that narrow

    def panel(left, right):
        y = (left + (right - left) * (nodes + 1) / 2).clip(1e-300, 1 - 2.0**-53)
        found = np.array(logpdf_and_score(y, *np.outer([mu, phi, nu], np.ones(order)), step))
        return np.vstack([found[0] + np.log(weights * (right - left) / 2), found[1:]])

    near = 0.2 ** np.arange(1, 21)  # panels shrink towards the bounds, where the density is rough
    edges = np.unique(np.r_[a, near, 0.5, 1 - near, b].clip(a, b))
    waiting = [(x, y, panel(x, y)) for x, y in itertools.pairwise(edges)]
    ends = [end for end, held in ((0.0, low < 0), (1.0, high > 1)) if held]
    done = [np.array(logpdf_and_score(*np.c_[[end, mu, phi, nu]])) for end in ends]
    while waiting:
        waiting.sort(key=lambda own: own[2][0].max())
        left, right, terms = waiting.pop()
        top = max([terms[0].max(), *(x[0].max() for x in done)])
        if np.ptp(terms[0]) < 4 or terms[0].max() < top - 32 or right - left < 1e-14:
            done.append(terms)
        else:
            middle = (left + right) / 2
            waiting += [(x, y, panel(x, y)) for x, y in ((left, middle), (middle, right))]
    logs, *scores = np.hstack(done)
    return special.logsumexp(logs), *(scores @ special.softmax(logs))
