"""The ops on PyTensor's JAX backend. JAX is optional and slow to import, so each waits for use."""

import sys
from typing import Any, TypeVar

from pytensor.compile.mode import optdb
from pytensor.graph.rewriting.basic import in2out, node_rewriter

_Op = TypeVar("_Op")


def _register(op_type: type) -> None:
    from pytensor.link.jax.dispatch import jax_funcify

    if op_type not in jax_funcify.registry:
        jax_funcify.register(op_type)(lambda op, **_: op.jax_form())


def register_if_loaded(op: Any) -> None:
    """For graphs that skip the rewrites."""
    if "pytensor.link.jax.dispatch" in sys.modules:
        _register(type(op))


def with_jax_form(op_type: type[_Op]) -> type[_Op]:
    """Decorate an op whose ``jax_form()`` gives its function."""

    @node_rewriter([op_type])
    def load(fgraph: Any, node: Any) -> None:
        """Rewrite nothing: this only notices a graph that is bound for JAX."""
        _register(op_type)

    optdb.register(f"pymc_xbx_load_jax_{op_type.__name__}", in2out(load), "jax", position=100)
    return op_type
