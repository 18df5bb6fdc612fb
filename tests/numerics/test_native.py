import ctypes
import multiprocessing
import os
import runpy
import shutil
from concurrent.futures import ThreadPoolExecutor

import joblib
import numba
import numpy as np
import pytest
from llvmlite import binding
from numpy.testing import assert_allclose

from pymc_xbx.numerics.kernels import Kernel
from pymc_xbx.numerics.simd import compiled, native
from tests import helpers, reference

pytestmark = pytest.mark.slow
POINTS = reference.usual_points(np.random.default_rng(1), 70_001)


def evaluate(_=None):
    return Kernel("logpdf")(*POINTS), int(native._settings[0])


def test_threads_give_the_same_values(monkeypatch):
    monkeypatch.setenv(native.THREADS_VARIABLE, "1")
    expected, _ = evaluate()
    monkeypatch.setenv(native.THREADS_VARIABLE, "5")
    with ThreadPoolExecutor(3) as pool:
        for got, threads in pool.map(evaluate, range(6)):
            assert threads == 5
            assert_allclose(got, expected, atol=1e-9)


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize(
    "method", sorted({"fork", "spawn"} & {*multiprocessing.get_all_start_methods()})
)
def test_a_child_process_finishes_on_one_thread(method, monkeypatch):
    monkeypatch.delenv(native.THREADS_VARIABLE, raising=False)
    expected, threads = evaluate()
    assert threads == joblib.cpu_count()
    with multiprocessing.get_context(method).Pool(1) as pool:
        got, threads = pool.apply_async(evaluate).get(timeout=180)
    assert threads == 1
    assert_allclose(got, expected, atol=1e-9)


def test_a_bad_thread_count_is_refused(monkeypatch):
    monkeypatch.setenv(native.THREADS_VARIABLE, "many")
    with pytest.raises(ValueError, match=native.THREADS_VARIABLE):
        evaluate()


@pytest.mark.parametrize("home_is_writable", [True, False])
def test_a_package_folder_that_cannot_be_written(tmp_path, home_is_writable):
    # A file in the place of each cache folder stops root too, which permissions would not.
    package = tmp_path / "pymc_xbx"
    shutil.copytree(
        helpers.ROOT / "pymc_xbx", package, ignore=shutil.ignore_patterns("__pycache__")
    )
    (package / "__init__.py").write_text("")
    (package / "numerics" / "simd" / "__pycache__").touch()
    home = tmp_path / "home"
    home.mkdir() if home_is_writable else home.touch()
    env = {k: v for k, v in os.environ.items() if k not in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")}
    script = (
        "from pymc_xbx.numerics.kernels import Kernel; print(Kernel('logpdf', 1)(1, .1, 50, .1))"
    )
    done = helpers.run_python("-c", script, cwd=tmp_path, env=env | {"HOME": str(home)})
    assert float(done.stdout) == pytest.approx(-99.897169)
    assert bool(list(tmp_path.rglob("*.nbc"))) == home_is_writable


def test_workers_finish_under_tracemalloc():
    script = """if True:
        import faulthandler, tracemalloc, numba, numpy as np
        from pymc_xbx.numerics.kernels import Kernel
        bound, out = Kernel("logpdf").bind(), np.zeros((1, 40_000))
        run, head, y = bound.func, bound.args, np.full(1, 0.3)
        holding_the_gil = numba.njit(lambda y, out: run(*head, y, y, y, y, out))
        holding_the_gil(y, out)
        expected, out[:] = out.copy(), 0
        faulthandler.dump_traceback_later(60, exit=True)
        tracemalloc.start()
        holding_the_gil(y, out)
        assert expected.all() and np.array_equal(out, expected)
    """
    helpers.run_python("-c", script, env=os.environ | {native.THREADS_VARIABLE: "2"})


def test_a_c_long_of_32_bits_gives_unsigned_thread_identities(monkeypatch):
    """As on Windows. Only the declarations can be checked on another system."""
    monkeypatch.setattr(ctypes, "c_ulong", ctypes.c_uint32)
    monkeypatch.setattr(binding, "add_symbol", lambda *_: None)
    monkeypatch.delattr(os, "register_at_fork")
    names = runpy.run_path(native.__file__)
    for function in ("_start_thread", "_thread_ident"):
        assert names[function].sig.return_type == numba.uint32
    assert names["_NO_THREAD"] == 2**32 - 1


def test_a_disabled_compiler_is_named(monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    with pytest.raises(RuntimeError, match=r"NUMBA_DISABLE_JIT.*Unset"):
        compiled.runner.__wrapped__()
