"""The op on PyTensor's numba backend."""

from collections.abc import Callable
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from pymc_xbx.distributions.op import LENGTH_ERROR, KernelOp, leading_input
from pymc_xbx.numerics.kernels import OUTPUTS
from pymc_xbx.numerics.simd import compiled
from pymc_xbx.numerics.simd.native import symbol_address


@register_funcify_and_cache_key(KernelOp)
def _funcify(op: KernelOp, node: Any, **kwargs: Any) -> tuple[Callable, str]:
    kernel = op.kernel
    op.link_kernels()
    code, table = compiled.symbol(kernel.name), compiled.symbol(f"table_{kernel.order}")
    option, table_size, lead = kernel.option, kernel.table.size, leading_input(node)
    single = tuple(x.broadcastable[0] for x in node.inputs)
    run = compiled.runner()

    @numba_njit
    def evaluate(y: Any, mu: Any, phi: Any, nu: Any) -> Any:
        lengths = (len(y), len(mu), len(phi), len(nu))
        for i in range(4):
            if lengths[i] != lengths[lead] and not single[i]:
                raise ValueError(LENGTH_ERROR)
        out = np.empty((OUTPUTS, lengths[lead]))
        run(symbol_address(code), option, symbol_address(table), table_size, y, mu, phi, nu, out)
        return out[0], out[1], out[2], out[3], out[4]

    key = f"{kernel} {single} {compiled.source_digest()}".encode() + Path(__file__).read_bytes()
    return evaluate, sha256(key).hexdigest()
