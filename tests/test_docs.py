import doctest
import re

import bambi as bmb
import matplotlib.pyplot as plt
import pymc as pm
import pytest

import pymc_xbx as xbx
from pymc_xbx.sampling import nuts
from tests.helpers import ROOT

PAGES = [p for p in sorted(ROOT.glob("docs/*.md")) if "```python" in p.read_text(encoding="utf-8")]


def run(page, names):
    blocks = re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)
    assert blocks
    for block in blocks:
        exec(compile(block, page.name, "exec"), names)
    plt.close("all")
    return names


@pytest.fixture(scope="module")
def opening():
    """The names that the first page defines. While they are in use, sampling is cut short."""
    sample, settings = pm.sample, nuts.Settings
    short = {"draws": 100, "tune": 150, "chains": 2, "cores": 1, "progressbar": False}
    with pytest.MonkeyPatch.context() as patch:
        shallow = short | {"nuts": {"max_treedepth": 5}}
        patch.setattr(pm, "sample", lambda **options: sample(**options | shallow))
        patch.setattr(nuts, "Settings", lambda *_, **own: settings(**own | short))
        yield run(ROOT / "docs" / "index.md", {})


@pytest.mark.filterwarnings("error:These group effects")
# PyMC's own, from the examples that call it directly.
@pytest.mark.filterwarnings("ignore:overflow encountered in dot")
# These come and go by chance, as the chains are cut short.
@pytest.mark.filterwarnings("ignore:.*groups of .* have a Pareto k")
@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
@pytest.mark.parametrize("page", [p for p in PAGES if p.stem != "index"], ids=lambda p: p.stem)
def test_the_examples_run(opening, page):
    names = run(page, dict(opening))
    if page.stem == "pymc":  # the mixture's true gap is logit(0.8) - logit(0.25)
        assert float(names["mixed"]["posterior"]["gap"].mean()) == pytest.approx(2.485, abs=0.25)


def test_the_readme_runs_by_itself(opening):
    assert isinstance(run(ROOT / "README.md", {})["model"], bmb.Model)


def test_the_docstring_example():
    result = doctest.testmod(xbx.stats.extended)
    assert result.attempted
    assert not result.failed


def test_the_reference_has_every_public_name():
    listed = re.findall(r"^::: pymc_xbx\.(\w+)", (ROOT / "docs" / "api.md").read_text(), re.M)
    assert set(listed) == {*xbx.__all__, "sklearn"}
