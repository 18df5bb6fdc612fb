"""The loop that feeds rows to a step in groups, and passes the unsettled ones to the next tier."""

from collections.abc import Callable

import numpy as np
from numba import carray, types

from pymc_xbx.numerics.quadrature.gauss import WORK_SIZE
from pymc_xbx.numerics.quadrature.xbx import GRADED_TIER, LAST_TIER, first_tier
from pymc_xbx.numerics.simd.lanes import WIDTH, bits, gather, merged, scatter, store
from pymc_xbx.numerics.simd.native import (
    INPUTS,
    JOB_SIZE,
    OPTION,
    OUTPUT,
    OUTPUT_COUNT,
    OUTPUT_STRIDE,
    SCRATCH,
    START,
    STOP,
    TABLE,
    TABLE_SIZE,
    pointer,
)

_BLOCK = 1024  # rows whose inputs and outputs stay in the cache through all tiers
_TIERS, _QUEUE = LAST_TIER + 1, _BLOCK + WIDTH
_QUEUES = SCRATCH + WORK_SIZE
_COUNTS = _QUEUES + _TIERS * _QUEUE
assert _COUNTS + _TIERS <= JOB_SIZE


def row_loop(step: Callable, tiered: bool) -> Callable:
    """A compiled function that does the job at an address. See `native` for a job's fields."""

    @merged
    def loop(address: int) -> None:
        job = carray(pointer(address), JOB_SIZE, types.int64)
        table = carray(pointer(job[TABLE]), job[TABLE_SIZE], types.float64)
        work = carray(pointer(address + 8 * SCRATCH), WORK_SIZE, types.float64)
        queues = carray(pointer(address + 8 * _QUEUES), (_TIERS, _QUEUE), types.int64)
        counts = carray(pointer(address + 8 * _COUNTS), _TIERS, types.int64)
        for first in range(job[START], job[STOP], _BLOCK):
            size, rows = min(_BLOCK, job[STOP] - first), queues[LAST_TIER]
            for i in range(size + WIDTH):
                rows[i] = first + min(i, size - 1)
            for tier in range(_TIERS):
                counts[tier] = 0 if tiered or tier < LAST_TIER else size
            for i in range(0, size if tiered else 0, WIDTH):
                y = gather(job[INPUTS], job[INPUTS + 1], rows, i)
                phi = gather(job[INPUTS + 4], job[INPUTS + 5], rows, i)
                nu = gather(job[INPUTS + 6], job[INPUTS + 7], rows, i)
                store(work, i, first_tier(y, phi, nu))
            for i in range(size if tiered else 0):
                tier = int(work[i])
                queues[tier, counts[tier]] = first + i
                counts[tier] += 1

            for tier in range(_TIERS):
                rows, count = queues[tier], counts[tier]
                later = tier + 1 if tier < GRADED_TIER else LAST_TIER
                for i in range(WIDTH if count else 0):  # spare lanes repeat the last row
                    rows[count + i] = rows[count - 1]
                work[0] = np.nan  # no rule is loaded
                for i in range(0, count, WIDTH):
                    settled, outputs = step(
                        work,
                        table,
                        tier,
                        job[OPTION],
                        gather(job[INPUTS], job[INPUTS + 1], rows, i),
                        gather(job[INPUTS + 2], job[INPUTS + 3], rows, i),
                        gather(job[INPUTS + 4], job[INPUTS + 5], rows, i),
                        gather(job[INPUTS + 6], job[INPUTS + 7], rows, i),
                    )
                    for k in range(job[OUTPUT_COUNT]):  # four leave out the derivative in y
                        lanes = outputs[k + (k > 0 and job[OUTPUT_COUNT] == 4)]
                        scatter(job[OUTPUT] + k * job[OUTPUT_STRIDE], 8, rows, i, lanes)
                    failed = bits(~settled)
                    if failed and tier < LAST_TIER:
                        for lane in range(min(WIDTH, count - i)):
                            queues[later, counts[later]] = rows[i + lane]
                            counts[later] += (failed >> lane) & 1

    return loop
