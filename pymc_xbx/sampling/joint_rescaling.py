"""The scale on which a factor's effects are sampled, which suits any standard deviations.

A group's effects are ``b = A z``, where ``A A'`` is their covariance. If its rows give them the
log-likelihood ``h'b - b'I b / 2``, then ``z`` has the precision ``P = 1 + A'I A = C C'``. The
sampler works on the standard scores ``w = C'z - m``, where ``m = inv(C) A'h``. That is the
noncentred form where the rows say little, and the centred form where they say much. It is a change
of variables: a rough ``I`` and ``h`` cost time, not accuracy. In a large model, ``h`` also follows
the coefficients, so that the effects do not trade off against them.
"""

from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from pymc_xbx.sampling import native
from pymc_xbx.sampling.native import Memory, NativeDensity, floats, integers
from pymc_xbx.sampling.partials import in_partials, root_of

_STEP = 1e-4
# The groups that are worked on side by side, along the last axis of each matrix.
_LANES = 128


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
        places = self.partial_places, self.places.T, self.scale_places, self.followed
        whole = (memory.address(x, np.int64) for x in places)
        rows = np.concatenate([self.information, self.pull[..., None], self.cross], axis=-1)
        real = map(memory.address, (self.log_scales, np.moveaxis(rows, 0, -1)))
        row = [*self.places.shape, len(self.followed), *whole, *real, size]
        return [native.compiled(_sweep).address, memory.address(row, np.int64)]

    def root(self, z: NDArray) -> NDArray:
        size = self.places.shape[1]
        partials = np.where(self.partial_places < 0, 0, np.tanh(z[self.partial_places] / 2))
        scales = np.exp(self.log_scales[:, 0] * z[self.scale_places] + self.log_scales[:, 1])
        return scales[:, None] * root_of(partials, size)

    def imitation(self, z: NDArray) -> NDArray:
        """How much of the information on each followed parameter these effects take away."""
        a = self.root(z)
        crosses = a.T @ self.cross
        solved = np.linalg.solve(np.eye(len(a)) + a.T @ self.information @ a, crosses)
        return np.sum(crosses * solved, axis=(0, 1))

    def following(self, is_kept: NDArray, z: NDArray) -> "Joint":
        """With some of the followed parameters, and the others held as they are in ``z``."""
        pull = self.pull + self.cross[..., ~is_kept] @ z[self.followed[~is_kept]]
        return self._replace(
            followed=self.followed[is_kept], pull=pull, cross=self.cross[..., is_kept]
        )

    def folded(self, z: NDArray) -> NDArray:
        a = self.root(z)
        c = np.linalg.cholesky(np.eye(len(a)) + a.T @ self.information @ a)
        pull = (self.pull + self.cross @ z[self.followed]) @ a
        return (c.mT @ z[self.places][..., None] - np.linalg.solve(c, pull[..., None]))[..., 0]


@register_jitable
def _product(left: NDArray, is_transposed: bool, right: NDArray, out: NDArray) -> None:
    """A matrix product in each lane."""
    lanes = range(out.shape[2])
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            for k in range(right.shape[0]):
                row, column = (k, i) if is_transposed else (i, k)
                for g in lanes:
                    product = left[row, column, g] * right[k, j, g]
                    out[i, j, g] = out[i, j, g] + product if k else product


@register_jitable
def _invert_root(c: NDArray, inverse: NDArray) -> None:
    """In each lane, turn ``P - 1`` into ``C`` below the diagonal, and fill in its inverse."""
    lanes = range(c.shape[2])
    for i in range(len(c)):
        for j in range(i + 1):
            for k in range(j):
                for g in lanes:
                    c[i, j, g] -= c[i, k, g] * c[j, k, g]
            if j < i:
                for g in lanes:
                    c[i, j, g] *= inverse[j, j, g]
        for g in lanes:
            inverse[i, i, g] = 1 / np.sqrt(1 + c[i, i, g])
        for j in range(i):
            for g in lanes:
                inverse[i, j, g] = 0.0
            for k in range(j, i):
                for g in lanes:
                    inverse[i, j, g] -= c[i, k, g] * inverse[k, j, g] * inverse[i, i, g]


def _sweep(data: int, at_w: int, at_z: int, out: int, is_back: int) -> int:
    """Fill in the effects of ``z`` and write out the log-Jacobian, or else pull a gradient back."""
    row = integers(data, 10)
    groups, size, count = row[0], row[1], row[2]
    w, z, slope = floats(at_w, row[9]), floats(at_z, row[9]), floats(out, row[9] if is_back else 1)
    partial_places = integers(row[3], size * (size - 1) // 2)
    places, scale_places = integers(row[4], (size, groups)), integers(row[5], size)
    followed, lines = integers(row[6], count), floats(row[7], (size, 2))
    # For each effect, its information, its pull and its crosses, with the groups last.
    learnt = floats(row[8], (size, size + 1 + count, groups))

    width = min(groups, _LANES)
    matrices, vectors = np.zeros((8, size, size, width)), np.zeros((6, size, 1, width))
    a, information, ia, c = matrices[0], matrices[1], matrices[2], matrices[3]
    inverse, middle, other, in_a = matrices[4], matrices[5], matrices[6], matrices[7]
    h, m, q, v, x, y = vectors[0], vectors[1], vectors[2], vectors[3], vectors[4], vectors[5]
    in_followed, partials = np.zeros((count, width)), np.empty(len(partial_places))
    for k in range(len(partials)):
        partials[k] = 0.0 if partial_places[k] < 0 else np.tanh(z[partial_places[k]] / 2)
    root, scales = root_of(partials, size), np.empty(size)
    for i in range(size):
        scales[i] = np.exp(lines[i, 0] * z[scale_places[i]] + lines[i, 1])
        for j in range(i + 1):
            for g in range(width):
                a[i, j, g] = scales[i] * root[i, j]

    jacobian, determinant = 0.0, 1.0
    for start in range(0, groups, width):
        # An index with no sign needs no check, so a loop over it can take vector instructions.
        first, lanes = np.uint64(start), range(np.uint64(min(width, groups - start)))
        for i in range(size):
            for j in range(size):
                for g in lanes:
                    information[i, j, g] = learnt[i, j, first + g]
            for g in lanes:
                h[i, 0, g] = learnt[i, size, first + g]
            for k in range(count):
                parameter = z[followed[k]]
                for g in lanes:
                    h[i, 0, g] += learnt[i, size + 1 + k, first + g] * parameter
        _product(information, False, a, ia)
        _product(a, True, ia, c)
        _invert_root(c, inverse)
        _product(a, True, h, x)
        _product(inverse, False, x, m)
        for i in range(size):
            for g in lanes:
                x[i, 0, g] = m[i, 0, g] + w[places[i, first + g]]
        if not is_back:
            _product(inverse, True, x, y)
            for i in range(size):
                for g in lanes:
                    z[places[i, first + g]] = y[i, 0, g]
                    determinant *= inverse[i, i, g]
                    if determinant < 1e-100:
                        jacobian, determinant = jacobian + np.log(determinant), 1.0
            continue

        for i in range(size):
            for g in lanes:
                y[i, 0, g] = slope[places[i, first + g]]
        _product(inverse, False, y, q)
        _product(inverse, True, q, v)
        _product(a, False, v, y)
        for i in range(size):  # twice the gradient in P is inv(C)' middle inv(C)
            for j in range(i + 1):
                for g in lanes:
                    middle[i, j, g] = -x[i, 0, g] * q[j, 0, g] - q[i, 0, g] * m[j, 0, g] - (i == j)
                for g in lanes:
                    middle[j, i, g] = middle[i, j, g]
        _product(middle, False, inverse, other)
        _product(inverse, True, other, middle)
        _product(ia, False, middle, other)
        for i in range(size):
            for g in lanes:
                slope[places[i, first + g]] = q[i, 0, g]
            for j in range(i + 1):
                for g in lanes:
                    in_a[i, j, g] += other[i, j, g] + h[i, 0, g] * v[j, 0, g]
            for k in range(count):
                for g in lanes:
                    in_followed[k, g] += y[i, 0, g] * learnt[i, size + 1 + k, first + g]

    if not is_back:
        slope[0] = jacobian + np.log(determinant)
        return 0
    for k in range(count):
        slope[followed[k]] += in_followed[k].sum()
    in_root = np.zeros((size, size))
    for i in range(size):
        for j in range(i + 1):
            in_root[i, j] = scales[i] * in_a[i, j].sum()
            slope[scale_places[i]] += lines[i, 0] * in_root[i, j] * root[i, j]
    in_each = in_partials(partials, root, in_root)
    for k in range(len(partials)):
        if partial_places[k] >= 0:
            slope[partial_places[k]] += in_each[k] * (1 - partials[k] ** 2) / 2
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
