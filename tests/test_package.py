import ast
import os

import pytest

from pymc_xbx import _compat
from tests import helpers

LAYERS = ["numerics"]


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


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_downwards(layer):
    forbidden = [f"pymc_xbx.{above}" for above in LAYERS[LAYERS.index(layer) + 1 :]]
    if layer in ("numerics", "stats"):
        forbidden += ["pymc.", "pytensor.", "bambi.", "pymc_xbx._compat"]
    for path in (helpers.ROOT / "pymc_xbx" / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for alias in node.names:
                    assert not f"{prefix}{alias.name}.".startswith(tuple(forbidden)), path
