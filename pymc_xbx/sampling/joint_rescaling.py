"""The scale on which a factor's effects are sampled, which suits any standard deviations.

A group's effects are ``b = A z``, where ``A A'`` is their covariance. If its rows give them the
log-likelihood ``h'b - b'I b / 2``, then ``z`` has the precision ``P = 1 + A'I A = C C'``. The
sampler works on the standard scores ``w = C'z - m``, where ``m = inv(C) A'h``. That is the
noncentred form where the rows say little, and the centred form where they say much. It is a change
of variables: a rough ``I`` and ``h`` cost time, not accuracy. In a large model, the ``h`` of the
largest factor also follows the coefficients, so that its effects do not trade off against them.
"""

from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from pymc_xbx.sampling import native
from pymc_xbx.sampling.native import Memory, NativeDensity, floats, integers
from pymc_xbx.sampling.partials import in_partials, root_of

_STEP = 1e-4


class Joint(NamedTuple):
    """What the rows say about each group's effects."""

    places: NDArray  # by group and effect
    scale_places: NDArray
    log_scales: NDArray  # each as a line in its coordinate: the slope, then the intercept
    partial_places: NDArray  # of the logits of (1 + r) / 2, or -1 for an independent pair
    followed: NDArray  # the places of the parameters that the pull follows
    information: NDArray = np.empty(0)  # by group and two effects
    pull: NDArray = np.empty(0)
    cross: NDArray = np.empty(0)  # by group, effect and followed parameter

    def addresses(self, memory: Memory, size: int) -> list:
        """Of its compiled code and of the data for that, in a vector of this size."""
        places = self.partial_places, self.places, self.scale_places, self.followed
        whole = (memory.address(x, np.int64) for x in places)
        real = map(memory.address, (self.log_scales, self.information, self.pull, self.cross))
        row = [*self.places.shape, len(self.followed), *whole, *real, size]
        sweep = _sweep if self.places.shape[1] > 1 else _sweep_single
        return [native.compiled(sweep).address, memory.address(row, np.int64)]

    def root(self, z: NDArray) -> NDArray:
        size = self.places.shape[1]
        partials = np.where(self.partial_places < 0, 0, np.tanh(z[self.partial_places] / 2))
        scales = np.exp(self.log_scales[:, 0] * z[self.scale_places] + self.log_scales[:, 1])
        return scales[:, None] * root_of(partials, size)

    def folded(self, z: NDArray) -> NDArray:
        a = self.root(z)
        c = np.linalg.cholesky(np.eye(len(a)) + a.T @ self.information @ a)
        pull = (self.pull + self.cross @ z[self.followed]) @ a
        return (c.mT @ z[self.places][..., None] - np.linalg.solve(c, pull[..., None]))[..., 0]


@register_jitable
def _product(left: NDArray, right: NDArray, out: NDArray) -> None:
    """These matrices are too small for BLAS."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            total = 0.0
            for k in range(left.shape[1]):
                total += left[i, k] * right[k, j]
            out[i, j] = total


@register_jitable
def _times(matrix: NDArray, vector: NDArray, out: NDArray) -> None:
    for i in range(len(out)):
        total = 0.0
        for k in range(len(vector)):
            total += matrix[i, k] * vector[k]
        out[i] = total


@register_jitable
def _invert_root(c: NDArray, inverse: NDArray) -> float:
    """Turn ``P - 1`` into ``C``, fill in its inverse, and give that one's determinant."""
    determinant = 1.0
    for i in range(len(c)):
        for j in range(i + 1):
            total = c[i, j] + (i == j)
            for k in range(j):
                total -= c[i, k] * c[j, k]
            c[i, j] = np.sqrt(total) if i == j else total * inverse[j, j]
        inverse[i, i] = 1 / c[i, i]
        determinant *= inverse[i, i]
        for j in range(i):
            total = 0.0
            for k in range(j, i):
                total -= c[i, k] * inverse[k, j]
            inverse[i, j] = total * inverse[i, i]
    return determinant


def _sweep(data: int, at_w: int, at_z: int, out: int, is_back: int) -> int:
    """Fill in the effects of ``z`` and write out the log-Jacobian, or else pull a gradient back."""
    row = integers(data, 12)
    groups, size, count = row[0], row[1], row[2]
    partial_places = integers(row[3], size * (size - 1) // 2)
    w, z, slope = (
        floats(at_w, row[11]),
        floats(at_z, row[11]),
        floats(out, row[11] if is_back else 1),
    )
    places, scale_places = integers(row[4], (groups, size)), integers(row[5], size)
    followed, lines = integers(row[6], count), floats(row[7], (size, 2))
    information, pulls = floats(row[8], (groups * size, size)), floats(row[9], (groups, size))
    cross, partials = floats(row[10], (groups * size, count)), np.empty(size * (size - 1) // 2)
    for k in range(len(partials)):
        partials[k] = 0.0 if partial_places[k] < 0 else np.tanh(z[partial_places[k]] / 2)
    root, work, vectors = root_of(partials, size), np.zeros((7, size, size)), np.empty((7, size))
    a, in_a, ia, c, inverse, middle, other = (
        work[0],
        work[1],
        work[2],
        work[3],
        work[4],
        work[5],
        work[6],
    )
    scales, h, m, q, v, x, y = (
        vectors[0],
        vectors[1],
        vectors[2],
        vectors[3],
        vectors[4],
        vectors[5],
        vectors[6],
    )
    for i in range(size):
        scales[i] = np.exp(lines[i, 0] * z[scale_places[i]] + lines[i, 1])
        for j in range(i + 1):
            a[i, j] = scales[i] * root[i, j]
    a_t, inverse_t, jacobian = a.T, inverse.T, 0.0
    for g in range(groups):
        for i in range(size):
            h[i] = pulls[g, i]
            for k in range(count):
                h[i] += cross[g * size + i, k] * z[followed[k]]
        _product(information[g * size : (g + 1) * size], a, ia)
        _product(a_t, ia, c)
        determinant = _invert_root(c, inverse)
        _times(a_t, h, x)
        _times(inverse, x, m)
        if not is_back:
            for i in range(size):
                x[i] = m[i] + w[places[g, i]]
            _times(inverse_t, x, y)
            for i in range(size):
                z[places[g, i]] = y[i]
            jacobian += np.log(determinant)
            continue
        for i in range(size):
            x[i] = slope[places[g, i]]
        _times(inverse, x, q)
        _times(inverse_t, q, v)
        _times(a, v, y)
        for i in range(size):  # twice the gradient in P is inv(C)' middle inv(C)
            for j in range(i + 1):
                middle[i, j] = -(w[places[g, i]] + m[i]) * q[j] - q[i] * m[j] - (i == j)
                middle[j, i] = middle[i, j]
        _product(middle, inverse, other)
        _product(inverse_t, other, middle)
        _product(ia, middle, other)
        for i in range(size):
            slope[places[g, i]] = q[i]
            for j in range(i + 1):
                in_a[i, j] += other[i, j] + h[i] * v[j]
            for k in range(count):
                slope[followed[k]] += y[i] * cross[g * size + i, k]
    if is_back:
        for i in range(size):
            for j in range(i + 1):
                slope[scale_places[i]] += lines[i, 0] * in_a[i, j] * a[i, j]
                in_a[i, j] *= scales[i]
        in_each = in_partials(partials, root, in_a)
        for k in range(len(partials)):
            if partial_places[k] >= 0:
                slope[partial_places[k]] += in_each[k] * (1 - partials[k] ** 2) / 2
    else:
        slope[0] = jacobian
    return 0


def _sweep_single(data: int, at_w: int, at_z: int, out: int, is_back: int) -> int:
    """The same for one effect in each group, at a small part of the cost of matrices."""
    row = integers(data, 12)
    groups, count, scale_place = row[0], row[2], integers(row[5], 1)[0]
    w, z = floats(at_w, row[11]), floats(at_z, row[11])
    slope = floats(out, row[11] if is_back else 1)
    places, followed, line = integers(row[4], groups), integers(row[6], count), floats(row[7], 2)
    information, pulls = floats(row[8], groups), floats(row[9], groups)
    cross, s, total = (
        floats(row[10], (groups, count)),
        np.exp(line[0] * z[scale_place] + line[1]),
        0.0,
    )
    for g in range(groups):
        place, variance = places[g], 1 / (1 + s * s * information[g])
        sd, share = np.sqrt(variance), 1 - variance
        if is_back:
            mean = z[place] - w[place] * sd
            total += slope[place] * (mean * (1 - 2 * share) - w[place] * sd * share) - share
            for k in range(count):
                slope[followed[k]] += slope[place] * s * variance * cross[g, k]
            slope[place] *= sd
        else:
            pull = pulls[g]
            for k in range(count):
                pull += cross[g, k] * z[followed[k]]
            z[place] = w[place] * sd + s * pull * variance
            total += np.log(sd)
    if is_back:
        slope[scale_place] += line[0] * total
    else:
        slope[0] = total
    return 0


def log_line(coordinates: NDArray, scales: NDArray) -> NDArray:
    """The slope and the intercept of ``log(s)`` in its coordinate."""
    centred = coordinates - coordinates.mean()
    slope = centred @ np.log(scales) / (centred @ centred + 1e-20)
    return np.array([slope, np.log(scales).mean() - slope * coordinates.mean()])


def learn(density: NativeDensity, points: NDArray, blank: Joint, spread: NDArray) -> Joint:
    """From differences of the gradient at some draws. ``blank`` has only the places and lines."""
    places, followed = blank.places, blank.followed
    size = places.shape[1]
    information, cross = np.zeros((*places.shape, size)), np.zeros((*places.shape, len(followed)))
    score, effect = np.zeros((2, *places.shape))

    def change(z: NDArray, slope: NDArray, moved: NDArray | int, step: float) -> NDArray:
        z = z.copy()
        z[moved] += step
        return (density(z)[1][places] - slope) / step

    for z in points:
        slope, a = density(z)[1][places], blank.root(z)
        inverse = np.linalg.inv(a)
        curvature = np.stack([change(z, slope, column, _STEP) for column in places.T], axis=-1)
        information -= inverse.T @ (curvature + np.eye(size)) @ inverse  # groups share no rows
        score += (slope + z[places]) @ inverse
        effect += z[places] @ a.T
        for k, place in enumerate(followed):
            cross[..., k] += change(z, slope, place, 100 * _STEP * spread[place]) @ inverse
    information, score, effect, cross = (
        np.nan_to_num(x / len(points), posinf=0, neginf=0)
        for x in (information, score, effect, cross)
    )
    units = np.linalg.norm(a, axis=1)  # in which a curvature that is not positive is left out
    sizes, axes = np.linalg.eigh((information + information.mT) / 2 * np.outer(units, units))
    information = (axes * np.maximum(sizes, 0)[:, None]) @ axes.mT / np.outer(units, units)
    pull = score + (information @ effect[..., None])[..., 0] - cross @ points.mean(axis=0)[followed]
    return blank._replace(information=information, pull=pull, cross=cross)
