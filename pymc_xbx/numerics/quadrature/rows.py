"""The loop that feeds rows to a step in groups, and passes the unsettled ones to the next tier."""

from collections.abc import Callable

import numpy as np
from numba import carray, types

from pymc_xbx.numerics.quadrature.gauss import WORK_SIZE
from pymc_xbx.numerics.quadrature.xbx import BOUND_TIER, LAST_TIER
from pymc_xbx.numerics.simd.lanes import WIDTH, bits, gather, merged, scatter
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

_BLOCK = 2048  # rows whose inputs and outputs stay in the cache through all tiers
_ROWS = SCRATCH + WORK_SIZE
_HARD = _ROWS + _BLOCK + WIDTH
assert _HARD + _BLOCK + WIDTH <= JOB_SIZE


def row_loop(step: Callable, tiered: bool) -> Callable:
    """A compiled function that does the job at an address. See `native` for a job's fields."""

    @merged
    def loop(address: int) -> None:
        job = carray(pointer(address), JOB_SIZE, types.int64)
        table = carray(pointer(job[TABLE]), job[TABLE_SIZE], types.float64)
        work = carray(pointer(address + 8 * SCRATCH), WORK_SIZE, types.float64)
        rows = carray(pointer(address + 8 * _ROWS), _BLOCK + WIDTH, types.int64)
        hard = carray(pointer(address + 8 * _HARD), _BLOCK + WIDTH, types.int64)
        for first in range(job[START], job[STOP], _BLOCK):
            count, hard_count = 0, 0
            for row in range(first, min(first + _BLOCK, job[STOP])):
                y = carray(pointer(job[INPUTS] + row * job[INPUTS + 1]), 1, types.float64)[0]
                easy = tiered and 0.0 < y < 1.0
                rows[count], hard[hard_count] = row, row
                count += easy
                hard_count += not easy

            for tier in range(LAST_TIER + 1):
                # The rows that the Gauss rules left over sit out the tier for the bounds.
                waiting = count if tier == BOUND_TIER else 0
                if tier == (BOUND_TIER if tiered else LAST_TIER):
                    for i in range(hard_count):
                        rows[count + i] = hard[i]
                    count += hard_count
                if count == waiting:
                    continue
                for i in range(WIDTH):  # spare lanes repeat the last row
                    rows[count + i] = rows[count - 1]
                work[0] = np.nan  # no rule is loaded
                unsettled = waiting
                for i in range(waiting, count, WIDTH):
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
                    for k in range(job[OUTPUT_COUNT]):
                        scatter(job[OUTPUT] + k * job[OUTPUT_STRIDE], 8, rows, i, outputs[k])
                    failed = bits(~settled)
                    if failed:
                        for lane in range(min(WIDTH, count - i)):
                            rows[unsettled] = rows[i + lane]
                            unsettled += (failed >> lane) & 1
                count = unsettled

    return loop
