import bambi as bmb
import pytest

from tests import helpers
from tests.groups.panels import trial


@pytest.fixture(scope="session")
def panel():
    """A true random-intercept model with four rows in each group, and its fit."""
    model = bmb.Model("y ~ arm * t + (1|id)", trial(0, 120), family="xbx")
    return model, helpers.sample(model, 300, 300)
