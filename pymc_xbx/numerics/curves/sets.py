"""Finding the large sets of rows that differ in ``mu`` alone, in a few nanoseconds a row."""

import numpy as np
from numpy.typing import NDArray

from pymc_xbx.numerics import limits
from pymc_xbx.numerics.simd.lanes import inline, routine

_EDGE = 1e-5  # nearer to 0 or 1, a node's mu would round too far
_ODD = tuple(map(np.uint64, (0xFF51AFD7ED558CCD, 0xC4CEB9FE1A85EC53, 0x9E3779B97F4A7C15)))
_ONE, _HALF = np.uint64(1), np.uint64(33)
TURNS = len(_ODD)
_RUN = 48  # the mean length from which runs of one key are taken as they stand


@routine
def keys_of(inputs: tuple, size: int) -> NDArray:
    """A number for each row, made of the bits of all inputs but ``mu``.

    Each step is one-to-one. So rows that differ in one input never share a key, and rows that
    differ in several do so with a chance of 2 ** -64.
    """
    keys, is_first = inputs[0][:0].view(np.uint64), True
    for k in (0, 1, 3, 4):
        if len(inputs[k]) < size:
            continue
        words = inputs[k].view(np.uint64)
        mixed = words if is_first else np.empty(size, np.uint64)
        for i in range(0 if is_first else size):
            key = (keys[i] ^ (keys[i] >> _HALF)) * _ODD[0]
            key = (key ^ (key >> _HALF)) * _ODD[1]
            mixed[i] = key ^ (key >> _HALF) ^ words[i]
        keys, is_first = mixed, False
    return np.zeros(size, np.uint64) if is_first else keys


@routine
def runs_of(keys: NDArray, mu: NDArray) -> NDArray:
    """As the ends of `sort_into_sets`, if the rows stand set by set already. Otherwise none."""
    size, changes, outliers = len(keys), 0, 0
    for i in range(1, size if len(mu) == size else 0):
        changes += keys[i] != keys[i - 1]
        outliers += not abs(mu[i] - 0.5) < 0.5 - _EDGE
    if len(mu) != size or _RUN * changes >= size or outliers or not abs(mu[0] - 0.5) < 0.5 - _EDGE:
        return np.zeros((2, 0), np.int64)
    ends, count = np.zeros((2, changes + 2), np.int64), 1
    for i in range(1, size):
        if keys[i] != keys[i - 1]:
            ends[1, count] = ends[0, count + 1] = i
            count += 1
    ends[1, count] = size
    return ends


@inline
def _bucket(key: np.uint64, multiplier: np.uint64, shift: np.uint64) -> np.uint64:
    return ((key ^ (key >> _HALF)) * multiplier) >> shift


@routine
def sort_into_sets(
    keys: NDArray, mu: NDArray, rows: NDArray, turn: int, are_dear: bool
) -> tuple[NDArray, NDArray, NDArray, int]:
    """The rows and their ``mu``, set by set; each set's start and stop; and a count of losers.

    Set 0 holds the rows of no set. Keys compete for a bucket, and the one that brings it to the
    size of a set wins it. The losers are in set 0, and get other buckets in the next turn. With too
    few rows in sets, there are no rows at all.
    """
    fewest, one_in = limits.SETS_FOR_CURVES[int(are_dear)]
    size, width, multiplier = len(rows), 6, _ODD[turn]
    while 4 << width < size:
        width += 1
    shift, homes = np.uint64(64 - width), np.empty(size, np.uint16)
    buckets, winners = np.zeros(1 << width, np.uint32), np.empty(1 << width, np.uint64)
    for j in range(size):
        key = keys[np.uint64(rows[j])]
        homes[j] = bucket = _bucket(key, multiplier, shift)
        buckets[bucket] += np.uint32(1)
        if buckets[bucket] == fewest:
            winners[bucket] = key

    ends, set_keys = (
        np.zeros((2, size // fewest + 1), np.int64),
        np.zeros(size // fewest + 1, np.uint64),
    )
    count, room = 1, size
    for bucket in range(len(buckets)):
        members, buckets[bucket] = buckets[bucket], 0
        if members >= fewest:
            ends[0, count], ends[1, count], set_keys[count] = room, room, winners[bucket]
            buckets[bucket], count, room = count, count + 1, room + members
    room *= one_in * (room - size) >= size
    places, sorted_mu, stops = np.empty(room, np.int64), np.empty(room), ends[1]

    stride = np.uint64(len(mu) > 1)
    for j in range(size if room else 0):
        row = np.uint64(rows[j])
        x, chosen = mu[row * stride], np.uint64(buckets[homes[j]])
        if not (keys[row] == set_keys[chosen] and abs(x - 0.5) < 0.5 - _EDGE) and chosen:
            chosen = np.uint64(0)
        place = np.uint64(stops[chosen])
        places[place], sorted_mu[place], stops[chosen] = row, x, place + _ONE
    return places, sorted_mu, ends[:, :count], stops[0] - (2 * size - room)
