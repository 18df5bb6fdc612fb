import json
import re
import sys

import bambi as bmb
import numpy as np
import pandas as pd
import pytest

import pymc_xbx as xbx
from pymc_xbx import limits
from tests import helpers


@pytest.mark.skipif(sys.platform != "linux", reason="the caps are those of Linux")
def test_absurd_sizes_are_refused_within_caps():
    errors = json.loads(helpers.run_python("-m", "tests.limits.absurd").stdout.splitlines()[-1])
    assert len(errors) > 30
    assert not {words: text for words, text in errors.items() if not re.search(words, text)}


def test_the_manual_states_every_limit():
    page = (helpers.ROOT / "docs" / "reference" / "limits.md").read_text("utf-8")
    own = [x for x in vars(limits).values() if isinstance(x, limits.Limit)]
    assert own and all(f"{x.most:,} {x.of_what}" in page for x in own)


def test_dollar_signs_and_bars_stay_text():
    rows = helpers.simulate(160)
    rows["$a|b$"], rows["$g|h$"] = np.resize(["$1 to $2", "$2 up"], 160), np.arange(160) // 8
    rows["y"] = np.clip(rows["y"] + 0.2 * np.sin(rows["$g|h$"]), 0, 1)
    model = bmb.Model("y ~ `$a|b$` + (1|`$g|h$`)", rows, family="xbx")
    fit = xbx.fit_ml(model)
    folds = xbx.kfold(model, np.resize(["$p$", "$p$", "$q$"], 160), method="ml", progressbar=False)
    tables = [
        *(fit, fit.conf_int(), fit.cov_params(), fit.wald_test_terms(), fit.group_effects),
        xbx.predictions(model, fit, "$a|b$"),
        xbx.comparisons(model, fit, "$a|b$"),
        xbx.icc(model, fit),
        xbx.bound_shares(model, fit, by="$a|b$"),
        xbx.simulate(model, fit, random_seed=1),
        *(folds.folds, folds.rows, xbx.compare({"$a$": folds, "$b$": folds})),
    ]
    for table in tables:
        markup = table._repr_html_()
        assert "<span>$</span>" in markup and "$" not in markup.replace("<span>$</span>", "")
    assert all(isinstance(table, pd.DataFrame) for table in tables[1:])
