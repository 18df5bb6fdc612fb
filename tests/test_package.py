import ast
import graphlib
import os
import re

import pytest

from pymc_xbx import _compat
from tests import helpers

PACKAGE = helpers.ROOT / "pymc_xbx"
# From the bottom. Those that stand together may not import one another.
LAYERS = [
    ["limits"],
    ["numerics"],
    ["stats"],
    ["_compat"],
    ["distributions", "sampling", "formula"],
    ["design"],
    ["families", "latent"],
    ["inputs", "inference"],
    ["graph", "fitted"],
    ["storage"],
    ["adapter"],
    ["effects", "checks", "ml"],
    ["refits"],
    ["plots", "sklearn", "saving"],
    ["__init__"],
]
LEVELS = {name: level for level, names in enumerate(LAYERS) for name in names}
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): ast.parse(path.read_text("utf-8"))
    for path in PACKAGE.rglob("*.py")
}


def test_importing_prints_and_compiles_nothing(tmp_path):
    script = """if True:
        import sys, bambi
        from numba.core import event
        print("from here", flush=True)
        print("from here", file=sys.stderr, flush=True)
        had_jax = "jax" in sys.modules
        with event.install_recorder("numba:compile") as compilations:
            import pymc_xbx
        assert not compilations.buffer
        assert had_jax or "jax" not in sys.modules
    """
    done = helpers.run_python("-c", script, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)})
    assert done.stdout.endswith("from here\n")
    assert done.stderr.endswith("from here\n")
    assert not list(tmp_path.rglob("*.nbc"))


@pytest.mark.parametrize("version", ["0.16.0", "0.22.0.dev1", "1.0"])
def test_an_unsupported_bambi(monkeypatch, version):
    monkeypatch.setattr(_compat, "version", lambda _: version)
    with pytest.raises(ImportError, match=rf"0.17 to 0.21, but Bambi {version}.*pip install"):
        _compat.check_bambi()


def imports(module):
    """The full name of everything that a module imports, also inside functions."""
    for node in ast.walk(MODULES[module]):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "a relative import would escape these tests"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from (prefix + alias.name for alias in node.names)


def layer(name):
    return name.removeprefix("pymc_xbx.").split(".")[0]


def test_imports_run_downwards():
    for module in MODULES:
        for name in imports(module):
            if name.startswith("pymc_xbx."):
                own, other = layer(module), layer(name)
                assert own == other or LEVELS[other] < LEVELS[own], (module, name)
            if layer(module) in ("numerics", "stats", "formula", "design", "inputs", "fitted"):
                assert layer(name) not in ("pymc", "pytensor"), (module, name)


def test_imports_make_no_circle():
    def source(name):
        name = name.removeprefix("pymc_xbx.")
        return name if name in MODULES else name.rpartition(".")[0]

    graph = {m: {source(n) for n in imports(m) if n.startswith("pymc_xbx.")} for m in MODULES}
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= set(MODULES)


def test_only_the_adapter_reads_bambi():
    """Elsewhere a model is typed, and is only ever passed on."""
    for module, tree in MODULES.items():
        if layer(module) == "adapter":
            continue
        barred = {"bambi"} if layer(module) == "formula" else {"bambi", "formulae"}
        assert not barred & set(map(layer, imports(module))), module
        if layer(module) in ("sampling", "graph"):  # their models are PyMC's
            continue
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute):
                assert not re.search(r"\bmodel$", ast.unparse(node.value)), (module, node.lineno)
            if isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "hasattr"):
                assert "model" not in ast.unparse(node.args[0]), (module, node.lineno)
            if isinstance(node, ast.arg) and node.arg == "model":
                assert ast.unparse(node.annotation) == "Model", (module, node.lineno)


def test_nothing_inspects_the_call_stack():
    for module, tree in MODULES.items():
        assert not re.search(r"currentframe|_getframe|f_back|inspect\.stack", ast.unparse(tree)), (
            module
        )
