"""Keeping a user's rows out of the compile cache on disk.

PyTensor's numba backend compiles a graph's constants into its code, and stores that code. It stores
no graph that has an op without a cache key, though it still stores the code of each other op.
"""

from collections.abc import Callable
from typing import Any

from pytensor.compile.ops import TypeCastingOp, ViewOp
from pytensor.graph import Apply
from pytensor.graph.replace import _vectorize_node
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.tensor import TensorVariable


class Uncached(TypeCastingOp):
    """The identity, as a mark on a value that is computed from rows. A ViewOp would be removed."""

    c_code_and_version = ViewOp.c_code_and_version

    def make_node(self, x: TensorVariable) -> Apply:
        return Apply(self, [x], [x.type()])

    def infer_shape(self, *arguments: Any) -> list:
        return arguments[-1]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list:
        return cotangents

    L_op = pullback  # its name before PyTensor 3

    def do_constant_folding(self, fgraph: Any, node: Apply) -> bool:
        return False


uncached = Uncached()


@register_funcify_and_cache_key(Uncached)
def _numba_form(op: Uncached, **kwargs: Any) -> tuple[Callable, None]:
    return numba_njit(lambda x: x), None


@_vectorize_node.register(Uncached)
def _vectorised(op: Uncached, node: Apply, x: TensorVariable) -> Apply:
    return op.make_node(x)


@node_rewriter([Uncached])
def _removed(fgraph: Any, node: Apply) -> list:
    return node.inputs


def without_marks(graph: TensorVariable) -> TensorVariable:
    """For code that takes the rows as an input, and so may be stored."""
    return rewrite_graph(graph, include=(), custom_rewrite=in2out(_removed), clone=False)
