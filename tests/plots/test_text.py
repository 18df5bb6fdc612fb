"""Text as Agg draws it: apart from other text and from the data, and as the user wrote it."""

import io
import itertools
import pickle
import re

import bambi as bmb
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from scipy import special

import pymc_xbx as xbx
from tests import reference

LONG = [
    "Less than a high school diploma",
    "High school graduate or equivalent",
    "Some college, but no degree",
    "Bachelor's degree",
    "Graduate or professional degree",
]
DOLLARS = ["$10k to $20k", "$20k_$30k", "_other", r"\$ 50% ^"]
RESPONSE = "share_of_the_budget_spent_on_food"


@pytest.fixture(scope="module")
def study():
    rng, size = np.random.default_rng(0), 600
    rows = pd.DataFrame({"x": rng.normal(0, 1e-3, size), "year": 1990 + np.arange(size) % 26})
    levels = {"education": LONG, "in $ or $": DOLLARS, "state": [f"State {k}" for k in range(40)]}
    rows = rows.assign(**{name: rng.choice(values, size) for name, values in levels.items()})
    rows[RESPONSE] = reference.draw(rng, special.expit(500 * rows["x"].to_numpy()), 5, 0.2, size)
    formula = f"{RESPONSE} ~ x + C(year) + education + `in $ or $` + state"
    model = bmb.Model(formula, rows, family="xbx")
    return model, xbx.fit_ml(model)


FEW = {"draws": 50}
PLOTS = {
    "long labels": lambda *f, **o: xbx.plot_predictions(*f, "education", **FEW | o),
    "years": lambda *f, **o: xbx.plot_predictions(*f, ["year", "in $ or $"], **FEW | o),
    "states": lambda *f, **o: xbx.plot_predictions(*f, "state", **FEW | o),
    "curves": lambda *f, **o: xbx.plot_predictions(*f, ["x", "education"], **FEW | o),
    "forest": lambda *f, **o: xbx.plot_comparisons(*f, "education", {"year": 1990}, **FEW | o),
    "pairs": lambda *f, **o: xbx.plot_predictions(
        *f, "in $ or $", hypothesis="pairwise", **FEW | o
    ),
    "slopes": lambda *f, **o: xbx.plot_slopes(*f, "x", "in $ or $", **FEW | o),
    "shares": lambda *f, **o: xbx.plot_bound_shares(*f, by="education", **o),
    "ranges": lambda *f, **o: xbx.plot_bound_shares(*f, by="x", bins=8, **o),
    "ppc": xbx.plot_ppc,
    "rootogram": xbx.plot_rootogram,
    "pit": xbx.plot_pit,
    "qq": xbx.plot_qq,
    "crps": xbx.plot_crps,
}


def drawn(figure):
    """The strings that reach the renderer, and the box of each text that is drawn."""
    figure.canvas.draw()
    strings, boxes, draw, renderer = [], [], Text.draw, figure.canvas.get_renderer()

    def noted(text, renderer):
        if text.get_visible() and text.get_text():
            boxes.append((text.get_text(), text.get_window_extent(renderer)))
        draw(text, renderer)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Text, "draw", noted)
        patch.setattr(renderer, "draw_text", lambda *a, **k: strings.append((a[3], k["ismath"])))
        figure.draw(renderer)
    assert not any(is_math for _, is_math in strings)
    return re.sub(r"\s", "", "".join(string for string, _ in strings)), boxes


def assert_readable(figure):
    boxes, page = drawn(figure)[1], figure.bbox.padded(1)
    assert len(boxes) > 4
    for (first, a), (second, b) in itertools.combinations(boxes, 2):
        assert not a.padded(-0.5).overlaps(b.padded(-0.5)), (first, second)
    for text, box in boxes:
        assert page.contains(*box.p0) and page.contains(*box.p1), text
        assert not any(ax.bbox.overlaps(box.padded(-0.5)) for ax in figure.axes), text
    for ax in figure.axes:
        assert ax.xaxis.label.get_window_extent().width <= ax.bbox.width + 1
        assert ax.yaxis.label.get_window_extent().height <= ax.bbox.height + 1
        assert ax.bbox.width > 0.3 * figure.bbox.width / len(figure.axes)
        assert ax.bbox.height > 0.25 * figure.bbox.height


@pytest.mark.parametrize("name", PLOTS)
@pytest.mark.slow
def test_nothing_overprints_at_any_size(study, name):
    ax = PLOTS[name](*study)
    assert_readable(ax.figure)
    for size, title in (((3.3, 2.6), ""), ((4.5, 3.2), "A title")):
        ax.set_title(title)
        ax.figure.set_size_inches(size)
        ax.figure.savefig(io.BytesIO(), dpi=50)
        assert_readable(ax.figure)


def test_panels_side_by_side(study):
    figure, axes = plt.subplots(1, 3, figsize=(10, 3.4), layout="constrained")
    for ax, name in zip(axes, ("years", "forest", "ppc"), strict=True):
        PLOTS[name](*study, ax=ax).set_title(name, loc="left")
    assert_readable(figure)
    copy = pickle.loads(pickle.dumps(figure))
    copy.savefig(io.BytesIO(), format="pdf", bbox_inches="tight")
    axes[0].clear()
    assert "Tukey" not in drawn(figure)[0] and axes[0].get_legend() is None


@pytest.mark.parametrize(
    ("name", "labels"),
    [
        ("long labels", LONG),
        ("shares", LONG),
        ("curves", LONG),
        ("forest", [f"{LONG[0]} vs {LONG[3]}"]),
        ("states", [f"State {k}" for k in range(40)]),
        ("years", [*DOLLARS, "in $ or $", "2000"]),
        ("slopes", [*DOLLARS, "in $ or $"]),
        ("pairs", DOLLARS),
    ],
)
def test_labels_are_shown_whole_and_as_written(study, name, labels):
    shown = drawn(PLOTS[name](*study).figure)[0]
    for label in labels:
        assert label.replace(" ", "") in shown


def test_the_users_changes_stay(study):
    ax = PLOTS["years"](*study)
    ax.set(ylabel=r"$\mu$", xticks=[1990, 2000], xticklabels=["then", "now"])
    legend = ax.legend(loc="lower right")
    ax.figure.set_size_inches(4, 3)
    ax.figure.canvas.draw()
    assert ax.get_ylabel() == r"$\mu$" and ax.get_legend() is legend
    assert [x.get_text() for x in ax.get_xticklabels()] == ["then", "now"]


def test_html_and_progress_bars_keep_text(study, monkeypatch, capsys):
    rows = study[0].data.assign(g=np.resize(["1", "<b>$1 to $2"], 600))
    rows["[/y] :smile:"] = rows[RESPONSE]
    model = bmb.Model("`[/y] :smile:` ~ g", rows, family="xbx")
    markup = (fit := xbx.fit_ml(model))._repr_html_()
    assert "g[&lt;b&gt;<span>$</span>1 to <span>$</span>2]" in markup
    assert f"<td>{fit.params['phi']:.3f}</td>" in markup
    monkeypatch.setattr("pymc_xbx.design.blocks.PATIENCE", -1)
    list(xbx.design.blocks.pieces(3, 1, "P([/y] :smile: > 1)"))
    assert "P([/y] :smile: > 1)" in capsys.readouterr().err
