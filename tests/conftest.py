import gc
import os

import bambi as bmb
import matplotlib
import pytensor
import pytest

from tests import data, headers, helpers

matplotlib.use("Agg")
# PyMC runs each BlackJAX chain on a device of its own.
os.environ.setdefault("XLA_FLAGS", "--xla_force_host_platform_device_count=2")
gc.set_threshold(100_000, 20, 100)  # graphs are many small objects, which are slow to sweep
headers.precompile()
PAIRS = "pairs.test_pairs"
# Neighbours compile different things, so that two workers neither wait nor do the same work.
FIRST = [
    "distributions.test_samplers",
    "mixtures.test_fits",
    "refits.test_kfold",
    "sampling.test_default",
    "distributions.test_extended",
    "storage.test_save",
]


def _file_of(item):
    return f"{item.path.parent.name}.{item.path.stem}"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Workers take whole files, so that each model is fitted once, and the long files first.

    The pair cases share no model. They come last and one by one, so the workers end together.
    """
    places = {name: place for place, name in enumerate(FIRST)} | {PAIRS: len(FIRST) + 1}
    items.sort(key=lambda item: places.get(_file_of(item), len(FIRST)))
    for item in items:
        if _file_of(item) != PAIRS:
            item.add_marker(pytest.mark.xdist_group(_file_of(item)))


@pytest.fixture(scope="session")
def shared():
    """The public data sets, which are not part of the repository."""
    if not (data.FOLDER / "loss_aversion.csv").exists():
        reason = "the public data sets are absent: set PYMC_XBX_DATA to their folder"
        if os.environ.get("CI"):
            pytest.fail(reason)
        pytest.skip(reason)
    return data


@pytest.fixture
def interpreted():
    """For graphs that are evaluated once, and are not worth compiling."""
    with pytensor.config.change_flags(mode=pytensor.compile.Mode("py", None)):
        yield


@pytest.fixture
def rows():
    return helpers.simulate()


@pytest.fixture(scope="session")
def fitted():
    """A true model, with a precision effect, and its fit."""
    model = bmb.Model(bmb.Formula("y ~ x + g", "phi ~ z"), helpers.simulate(600), family="xbx")
    return model, helpers.sample(model)
