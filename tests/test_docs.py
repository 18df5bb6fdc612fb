"""The manual's examples run when its site is built, and not here."""

import doctest
import re

import bambi as bmb
import matplotlib.pyplot as plt
import pytest

import pymc_xbx as xbx
from tests.helpers import ROOT

GUIDE = [ROOT / "docs" / "index.md", *sorted(ROOT.glob("docs/guide/*.md"))]


def blocks(page):
    return re.findall(r"^```python.*?\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


def test_the_readme_runs():
    names = {}
    exec("".join(blocks(ROOT / "README.md")), names)
    plt.close("all")
    assert isinstance(names["model"], bmb.Model)


def test_the_docstring_example():
    result = doctest.testmod(xbx.stats.extended)
    assert result.attempted
    assert not result.failed


def test_the_reference_has_every_public_name():
    listed = re.findall(r"^::: pymc_xbx\.(\w+)", (ROOT / "docs" / "api.md").read_text(), re.M)
    assert set(listed) == {*xbx.__all__, "sklearn"}


def test_the_guide_is_short():
    assert 1000 < sum(len(page.read_text(encoding="utf-8").split()) for page in GUIDE) < 8000


@pytest.mark.parametrize("page", GUIDE, ids=lambda page: page.stem)
def test_no_example_runs_off_the_page(page):
    assert max(len(line) for block in blocks(page) for line in block.splitlines()) <= 80
