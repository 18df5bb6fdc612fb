"""What compiling leaves on disk."""

import bambi as bmb
import numba
import numpy as np
import pytensor
import pytest

from pymc_xbx.numerics.simd import compiled
from tests import helpers


@pytest.mark.parametrize(
    "options", [{}, pytest.param({"init": "adapt_diag"}, marks=pytest.mark.slow)]
)
def test_no_cache_holds_a_row(options):
    rng = np.random.default_rng(61)
    rows = helpers.wide(60, seed=61).assign(z=rng.lognormal(size=60))
    model = bmb.Model("y ~ z + offset(o) + hsgp(x, m=3, c=2)", rows, family="xbx")
    helpers.sample(model, 5, 5, chains=1, compute_convergence_checks=False, **options)
    columns = rows.query("0 < y < 1")["y"], rows["o"], rows["z"], rows["z"] - rows["z"].mean()
    secrets = [x.tobytes() for column in columns for x in column.to_numpy()[:3]]
    for path in pytensor.config.base_compiledir.rglob("*.nbc"):
        content = path.read_bytes()
        assert not any(x in content for x in secrets), path


def doubled(x):
    return 2 * x


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("kept", [0, 40])
def test_a_damaged_file_is_compiled_again(tmp_path, monkeypatch, suffix, kept):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def compile_it():
        return compiled.cached(doubled, numba.float64(numba.float64))

    compile_it()
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(path.read_bytes()[:kept])
    assert compile_it()(1.5) == 3 and path.stat().st_size > kept
