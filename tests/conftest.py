import os

import bambi as bmb
import matplotlib
import pytensor
import pytest

from tests import data, helpers

matplotlib.use("Agg")
# PyMC runs each BlackJAX chain on a device of its own.
os.environ.setdefault("XLA_FLAGS", "--xla_force_host_platform_device_count=2")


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
