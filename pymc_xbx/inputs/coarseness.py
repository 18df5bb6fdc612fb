"""Noticing a response that is rounded or heaped. See docs/reference/recording.md."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_xbx.design.response import Observed
from pymc_xbx.numerics.bounds import Bounds

_COARSE = 50  # steps over the whole scale
_COARSE_HEAP = 25  # only some respondents use a heap, so it takes a wider one to do that harm
_HARMLESS = 80  # steps, for the mean width to which heaps round a value
_FINEST = 1000
_FEWEST_ROWS, _FEW_VALUES = 20, 12
_STRAYS, _FEWEST_ON_GRID = 0.02, 3  # a share of the inner values, and distinct ones
_HEAPS = (2, 5, 10, 20, 25, 50, 100, 250)  # in steps
_HEAPED, _SPIKED, _SCORE = 0.1, 0.05, 4.0  # shares of the inner values, and standard errors


def _steps(x: NDArray) -> int | None:
    """The fewest equal steps of the unit scale that hold all these distinct values."""
    counts = np.arange(2, _FINEST + 1)
    for value in x[: _FINEST + 1]:
        counts = counts[np.abs(counts * value - np.round(counts * value)) < 3e-7 * counts]
    return int(counts[0]) if len(counts) else None


def _are_apart(points: NDArray) -> bool:
    """Whether these points of a grid are scattered over it, and not a run of neighbours."""
    return len(points) < 2 or bool(np.median(np.diff(points)) > 1.5)


def _stands_out(counts: NDArray, others: NDArray, least: float) -> bool:
    """Whether some counts exceed the mean of their two neighbours' by so many, and clearly."""
    excess = counts.sum() - others.sum() / 2
    return excess > max(least, others.sum() / 4, _SCORE * np.sqrt(counts.sum() + others.sum() / 4))


def _heaps(counts: NDArray) -> list[int]:
    """Each grid is set against its nearest points on the finer grid that holds it."""
    steps, total = len(counts) - 1, counts.sum()
    heaps: list[int] = []
    for m in (m for m in _HEAPS if steps / _COARSE_HEAP <= m <= steps / 4):
        apart = max(k for k in (1, *heaps) if m % k == 0)
        points = np.arange(m, steps - apart, m)
        # The multiples of a coarser grid would make every grid that they are on look heaped.
        coarser = [k for k in _HEAPS if k > m and (k % m == 0 or m == 2) and k <= steps / 2]
        points = points[
            np.all([points % k != 0 for k in coarser if k != 20] + [points > 0], axis=0)
        ]
        least = total * _HEAPED / (3 if heaps else 1.5)
        if _stands_out(counts[points], counts[points - apart] + counts[points + apart], least):
            heaps.append(m)
    return heaps


def _spike(counts: NDArray, heaps: list[int]) -> int | None:
    point = int(np.argmax(counts))
    apart = max(k for k in (1, *heaps) if point % k == 0 and k <= 10)
    if not apart < point < len(counts) - 1 - apart:
        return None
    around = 1.5 * np.full(2, max(counts[point - apart], counts[point + apart]))
    wider = counts[max(point - 2 * apart, 0) : point + 2 * apart + 1 : apart]
    is_alone = np.count_nonzero(counts) > 8 and len(wider) > 3  # a narrow law has a high mode too
    return (
        point if is_alone and _stands_out(counts[[point]], around, _SPIKED * counts.sum()) else None
    )


def has_favourites(counts: NDArray) -> bool:
    """Whether the counts of a score's values show heaps or a spike between its bounds."""
    inner = np.r_[0, counts[1:-1], 0]
    return bool(_heaps(inner)) or _spike(inner, []) is not None


def _do_harm(counts: NDArray, heaps: list[int]) -> bool:
    shares = [(counts[::m].sum() / counts.sum() - 1 / m) / (1 - 1 / m) for m in heaps]
    return any(s * m > (len(counts) - 1) / _HARMLESS for s, m in zip(shares, heaps, strict=True))


def _written(count: int, width: float, steps: int) -> str:
    """So many steps, as code that loses no digits."""
    short = f"{count * width / steps:g}"
    is_whole = abs(float(short) * steps / (count * width) - 1) < 1e-12
    return short if is_whole else f"{count * width:.12g} / {steps}"


class Coarseness(NamedTuple):
    step: float | None = None  # of a coarse grid that all the values lie on
    notice: str | None = None  # of anything that this step does not describe


def _check_strays(name: str, values: NDArray, counts: NDArray, bounds: Bounds, call: str) -> None:
    """Refuse a coarse grid that a few values miss, as prorated scores do."""
    lower, upper = bounds
    if len(values) > _COARSE + _STRAYS * counts.sum():
        return
    for steps in range(2, _COARSE + 1):
        is_off = np.abs(steps * values - np.round(steps * values)) >= 3e-7 * steps
        if not is_off.any():
            return
        if counts[is_off].sum() <= _STRAYS * counts.sum() and np.sum(~is_off) >= _FEWEST_ON_GRID:
            step = _written(1, upper - lower, steps)
            shown = ", ".join(f"{lower + (upper - lower) * x:.6g}" for x in values[is_off][:5])
            raise ValueError(
                f"'{name}' lies on steps of {step}, apart from {counts[is_off].sum():g} values "
                f"such as {shown}. Round or drop those, and pass {call}step={step}). Or, if all "
                "the values are exact, pass exact=True there."
            )


def _favourites(counts: NDArray, bounds: Bounds) -> tuple[list[str], str]:
    """Any heaps and spike that matter, in words and as arguments of a family."""
    (lower, upper), steps, total = bounds, len(counts) - 1, counts.sum()
    heaps, signs, arguments, step = _heaps(counts), [], "", (upper - lower) / steps
    spike = _spike(counts, heaps)
    if steps > _COARSE and spike is None and not _do_harm(counts, heaps):
        return [], ""
    if heaps:
        share = counts[:: heaps[0]].sum() / total
        signs.append(f"has {share:.0%} of its inner values on multiples of {heaps[0] * step:g}")
        if usable := [_written(m, upper - lower, steps) for m in heaps if steps % m == 0]:
            arguments += f", heaps=({', '.join(usable)}{',' * (len(usable) == 1)})"
        else:
            signs[-1] += " (to be modelled, heaps must divide the scale: check its bounds)"
    if spike is not None:
        whole = "them" if heaps else "its inner values"
        signs.append(f"has {counts[spike] / total:.0%} of {whole} at {lower + spike * step:g}")
        arguments += f", spike={lower + spike * step:.12g}"
    return signs, arguments


def examine(name: str, observed: Observed, bounds: Bounds, call: str, may_step: bool) -> Coarseness:
    """``call`` begins the code that makes a family. Not every model ``may_step``."""
    lower, upper = bounds
    is_inner = observed.counted & ~observed.is_censored & ~np.isin(observed.y, bounds)
    values, index = np.unique((observed.y[is_inner] - lower) / (upper - lower), return_inverse=True)
    counts, call = (
        np.bincount(index, observed.frequencies[is_inner]),
        f"{call}bounds=({lower:g}, {upper:g}), ",
    )
    if counts.sum() < _FEWEST_ROWS:
        return Coarseness()

    steps, is_few = _steps(values), len(values) <= min(_FEW_VALUES, counts.sum() / 5)
    if may_step:
        _check_strays(name, values, counts, bounds, call)
    if is_few and (steps is None or (steps > 2.5 * len(values) and _are_apart(values * steps))):
        shown = ", ".join(f"{lower + (upper - lower) * x:.4g}" for x in values)
        sign = f"'{name}' takes only {len(values)} values between its bounds: {shown}."
        if not may_step:
            return Coarseness(notice=f"{sign} If they stand for classes, the answers are biased.")
        raise ValueError(
            f"{sign} If they stand for classes, give each its range: {call}classes={{...}}). If "
            "they are exact, pass exact=True there."
        )
    if steps is None:
        return Coarseness()
    on_grid = np.bincount(np.round(values * steps).astype(int), counts, steps + 1)
    (signs, arguments), step = _favourites(on_grid, bounds), (upper - lower) / steps
    if steps <= _COARSE and not may_step:
        signs.insert(0, f"lies on a grid of {steps} steps of {step:g}")
    arguments = f"step={_written(1, upper - lower, steps)}{arguments}"
    is_taken = steps <= _COARSE and may_step
    notice = (
        f"'{name}' {', and '.join(signs)}. To ignore that biases the coefficients, the chances of "
        f"single values and the ranking of models. To model the values as recorded, pass {call}"
        f"{arguments}). If they are exact, pass exact=True there."
    )
    return Coarseness(step if is_taken else None, notice if signs else None)
