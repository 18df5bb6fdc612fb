"""One study, as different people might have written it down.

The plain view has a response from 0 to 10. Every other view must give the same answers, once they
are put back into the plain one's terms.
"""

from dataclasses import dataclass
from functools import cached_property

import bambi as bmb
import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

import pymc_xbx as xbx
from pymc_xbx.adapter.reader import read
from tests import helpers, reference

ROWS, GROUPS, DRAWS = 120, 10, (2, 20)
EDGES, SPIKE = [0, 0, 2, 5, 6.5, 8, 9, 10], 3
CODES = {"classes": [0, 0.5, 7, 3, 4, 5, 6], "text": ["none", "+", "1", "b", "a", "4", "all"]}

MONTHS = 8
TERMS = {"curve": "cr(month, df=4)", "series": "ar1(month)", "map": "car(month, pairs)"}


def _study(case):
    rng = np.random.default_rng(case.seed)
    # Weights and coarse responses can leave too few rows for these to have a maximum.
    is_thin = case.weights and (case.censoring or case.recording)
    needs_rows = case.inflated or (is_thin and case.groups in ("crossed", "location_scale"))
    size = ROWS * max(case.components, 2 * bool(needs_rows and case.fit != "draws"))
    rows = pd.DataFrame({"x": rng.normal(size=size), "z": rng.uniform(-1, 1, size)})
    rows["c"], rows["row"] = np.resize(["p", "q", "r"], size), np.arange(size)
    rows["year"] = rng.permutation(np.arange(size) % GROUPS)
    rows["site"] = rng.permutation(np.arange(size) % 40)
    rows["w"] = rng.integers(0, 4, size) if case.weights else 1
    eta, phi = 0.5 * rows["x"] + 0.3 * (rows["c"] == "q"), 4
    if case.groups:
        level, slope, precision = rng.normal(0, 0.5, (3, GROUPS))[:, rows["year"]]
        eta, phi = eta + level + slope * rows["z"], 6 * np.exp(precision)
        eta += rng.normal(0, 0.4, 40)[rows["site"]] * (case.groups == "crossed")
    rows["month"] = np.arange(size) // 3 % MONTHS
    eta += 0.7 * np.sin(rows["month"]) * bool(case.term)
    if case.family == "xb":  # which becomes the tobit unless the responses are clearly not normal
        phi = phi / 3
    if case.components == 2:
        eta, phi = 0.3 * eta + np.where(rng.random(size) < 0.5, -1, 1), 40
    y = 10 * reference.draw(rng, special.expit(eta.to_numpy()), phi, 0.25, size)
    if case.inflated:
        ends = rng.choice([0, 10], size) * (case.inflated == "both")
        y = np.where(rng.random(size) < 0.3, ends, y)
    if case.recording in CODES:
        y = np.searchsorted(EDGES[1:], y).astype(float)
    elif case.recording == "heaps":
        y = np.choose(rng.choice(3, size, p=[0.5, 0.3, 0.2]), [y, 5 * np.round(y / 5), SPIKE])
    rows["y"] = y.round() if case.recording else y
    rows["status"], rows["top"] = "none", np.nan
    if case.censoring:
        hit = rng.random(size) < 0.4
        rows.loc[hit & (y < 2), ["y", "status"]] = 2.0, "left"
        rows.loc[hit & (y > 7), ["y", "status"]] = 7.0, "right"
    if case.censoring == "intervals":
        hit &= (y > 2) & (y < 7)
        rows.loc[hit, "y"], rows.loc[hit, "top"] = np.floor(y[hit]), np.floor(y[hit]) + 1
        rows.loc[hit, "status"] = "interval"
    if case.missing:
        rows.loc[[3, 50], "x"], rows.loc[7, "y"], rows.loc[11, "c"] = np.nan, np.nan, None
    return rows


@dataclass(frozen=True, eq=False)
class View:
    case: object
    is_relabelled: bool = False  # another order and index of the rows, and other names
    is_rescaled: bool = False  # other units and another origin, and another reference level
    is_mirrored: bool = False
    is_repeated: bool = False  # rows as often as their weights say

    @property
    def unit(self):
        """Of the response, and negative if it is mirrored."""
        return -1.0 if self.is_mirrored else 4.0 if self.is_rescaled else 1.0

    def to_y(self, y):
        return self.unit * y + (10 if self.is_mirrored else -3 if self.is_rescaled else 0)

    def from_y(self, y):
        return (y - self.to_y(0)) / self.unit

    @property
    def x_unit(self):
        return 1000.0 if self.is_rescaled else 1.0

    def to_x(self, x):
        return self.x_unit * (x + 2000 * self.is_rescaled)

    @property
    def x(self):
        return "dose" if self.is_relabelled else "x"

    @property
    def group(self):
        return "wave" if self.is_relabelled else "year"

    @property
    def bounds(self):
        return tuple(sorted(map(self.to_y, (0, 10))))

    @property
    def is_weighted(self):
        return self.case.weights and not self.is_repeated

    def _family(self):
        case, options, width = self.case, {"exact": True}, abs(self.unit)
        if case.recording in CODES:
            cells = [tuple(sorted(map(self.to_y, EDGES[k : k + 2]))) for k in range(len(EDGES) - 1)]
            classes = list(zip(CODES[case.recording], cells, strict=True))
            options = {"classes": dict(classes[:: -1 if self.is_relabelled else 1])}
        elif case.recording:
            options = {"step": width}
        if case.recording == "heaps":
            options |= {"heaps": (5 * width,), "spike": self.to_y(SPIKE)}
        options |= {"components": 2} if case.components == 2 else {}
        if case.inflated:
            is_turned = self.is_mirrored and case.inflated == "lower"
            options |= {"inflated": "upper" if is_turned else case.inflated}
        return xbx.family(case.family, bounds=self.bounds, correlated=case.correlated, **options)

    def _rows(self):
        rows = _study(self.case)
        rows = rows.assign(**{self.x: self.to_x(rows["x"]), self.group: rows["year"]})
        if self.case.recording in CODES:
            rows["y"] = rows["y"].map(dict(enumerate(CODES[self.case.recording])))
        else:
            rows[["y", "top"]] = self.to_y(rows[["y", "top"]])
        if self.is_mirrored:
            rows["status"] = rows["status"].replace({"left": "right", "right": "left"})
            turned = (rows["status"] == "interval") & rows["y"].notna()
            rows.loc[turned, ["y", "top"]] = rows.loc[turned, ["top", "y"]].to_numpy()
        if self.is_rescaled:
            rows["c"] = pd.Categorical(rows["c"], ["r", "p", "q"])
        if self.is_repeated:
            rows = rows.loc[rows.index.repeat(rows["w"])].assign(w=1)
        if self.is_relabelled:
            rows = rows.sample(frac=1, random_state=1).rename(lambda k: f"id {k}")
        return rows

    def _formulas(self):
        case, response = self.case, "y"
        ends = {None: "", "limits": ", status", "intervals": ", top, status"}[case.censoring]
        calls = ["weighted({}, w)"] * self.is_weighted + [f"censored({{}}{ends})"] * bool(ends)
        for call in calls[:: -1 if self.is_relabelled else 1]:
            response = call.format(response)
        groups = {"intercepts": " + (1|{})", "slopes": " + (z|{})", "trend": " + year + (1|{})"}
        groups |= {"crossed": " + (1|{}) + (1|site)", "location_scale": " + (1|{})"}
        right = f"{self.x} + c" + groups.get(case.groups, "").format(self.group)
        right += f" + {TERMS[case.term]}" if case.term else ""
        spreads = ["sigma"] if case.family == "tobit" else ["phi", "phi2"][: case.components]
        terms = ["z"] * (case.spread == "formula")
        terms += [f"(1|{self.group})"] * (case.groups == "location_scale")
        # In a mixture, effects of both precisions would be one too many to integrate out.
        sides = (
            " + ".join(terms if x != "phi2" else terms[: case.spread == "formula"]) for x in spreads
        )
        return [
            f"{response} ~ {right}",
            *(f"{x} ~ {y}" for x, y in zip(spreads, sides, strict=True) if y),
        ]

    @cached_property
    def model(self):
        return self.model_of(self._rows())

    def model_of(self, rows):
        formula = bmb.Formula(*self._formulas())
        pairs = np.column_stack([range(MONTHS - 1), range(1, MONTHS)])
        names = {"pairs": pairs[::-1, ::-1] if self.is_relabelled else pairs}
        options = {"dropna": self.case.missing, "extra_namespace": names}
        return bmb.Model(formula, rows, self._family(), **options)

    def _made_up(self):
        """The plain view's draws of every variable that any case may have."""
        rng, is_tobit = np.random.default_rng(self.case.seed), self.case.family == "tobit"

        def near(x, *shape, sd=0.05):
            return x + sd * rng.normal(size=(*DRAWS, *shape))

        values = {"Intercept": near(5 * is_tobit - 0.2), "x": near(0.4), "c": near([0.3, -0.1], 2)}
        values |= {"year": near(0.05, sd=0.01), "cut_lower": near(-2.0)}
        positive = {"phi": 4, "phi2": 9, "sigma": 3, "nu": 0.2, "u": 0.2, "gap2": 1, "odds2": 0.6}
        positive |= {"odds_lower": 0.1, "odds_upper": 0.2, "cut_width": 4.5, "heap": 0.6}
        positive |= {"spike": 0.3, "1|_sigma": 0.4, "z|_sigma": 0.3}
        values |= {name: x * np.exp(near(0)) for name, x in positive.items()}
        values |= {f"{name}_z": near(0.2) for name in ("phi", "phi2", "sigma")}
        values |= {x: near(rng.normal(0, 0.3, GROUPS), GROUPS) for x in ("1|", "z|", "spread")}
        values |= {"site": near(rng.normal(0, 0.3, 40), 40), "site_sigma": near(0.3, sd=0.01)}
        values |= {"spread_sigma": near(0.3, sd=0.01), "corr": near(0.5)}
        values |= {"month": near(0.03, sd=0.01), "weights": near([0.3, -0.2, 0.1], 3)}
        values |= {"levels": near(0.3 * np.sin(range(MONTHS)), MONTHS)}
        return values | {"levels_sigma": near(0.3, sd=0.01), "rho": near(0.5)}

    def _in_its_terms(self, v):
        """The draws of the same law."""
        is_tobit = self.case.family == "tobit"
        unit = self.unit if is_tobit else np.sign(self.unit)
        if self.is_mirrored and self.case.components == 2:
            v |= {"Intercept": v["Intercept"] + v["gap2"], "odds2": 1 / v["odds2"]}
            v |= {"phi": v["phi2"], "phi2": v["phi"], "phi_z": v["phi2_z"], "phi2_z": v["phi_z"]}
        if self.is_mirrored:
            v |= {"odds_lower": v["odds_upper"], "odds_upper": v["odds_lower"]}
            v["cut_lower"] = -v["cut_lower"] - v["cut_width"]
        v |= {name: unit * v[name] for name in ("Intercept", "x", "c", "year", "1|", "z|", "site")}
        v |= {name: unit * v[name] for name in ("month", "weights", "levels")}
        v |= {name: abs(unit) * v[name] for name in ("sigma", "1|_sigma", "z|_sigma", "site_sigma")}
        if self.is_rescaled:
            q, r = np.moveaxis(v["c"], -1, 0)
            v |= {"Intercept": v["Intercept"] + r, "c": np.stack([-r, q - r], axis=-1)}
        v["x"] = v["x"] / self.x_unit
        v["Intercept"] = v["Intercept"] + is_tobit * self.to_y(0) - v["x"] * self.to_x(0)
        v |= {f"{name}_Intercept": np.log(v[name]) for name in ("phi", "phi2", "sigma")}
        names = {"x": self.x, "heap": f"heap_{5 * abs(self.unit):g}"}
        spread = "sigma" if is_tobit else "phi"
        names |= {"spread": f"{spread}_1|", "spread_sigma": f"{spread}_1|_sigma"}
        others = {
            "1|site": v["site"][..., np.unique(self.model.data["site"])],
            "1|site_sigma": v["site_sigma"],
        }
        term = TERMS.get(self.case.term)
        others |= {term: v["levels"], f"{term}_weights": v["weights"], f"{term}_rho": v["rho"]}
        others[f"{term}_sigma"] = abs(unit) * v["levels_sigma"]
        r = v["corr"] * (np.sign(unit) if self.case.groups == "location_scale" else 1)
        others[f"{self.group}_corr"] = np.eye(2) + r[..., None, None] * (1 - np.eye(2))
        return {names.get(k, k).replace("|", f"|{self.group}"): x for k, x in v.items()} | others

    def _draws(self):
        design, values = read(self.model), self._in_its_terms(self._made_up())
        names = [*design.variables, *(f"{term.label}_sigma" for term in design.groups)]
        names += [f"{term.label}_rho" for term in design.groups if term.dependence]
        names += [grouping.label for grouping in design.correlations]
        arrays = {
            name: (
                (*helpers.SAMPLES, f"{name} rows", f"{name} columns")[: values[name].ndim],
                values[name],
            )
            for name in names
        }
        coords = {dim: np.arange(n) for dim, n in zip(helpers.SAMPLES, DRAWS, strict=True)}
        return helpers.fit_of(xr.Dataset(arrays, coords, {"pymc_xbx_centred": 0}))

    @cached_property
    def fit(self):
        if self.case.fit == "draws":
            return self._draws()
        if self.case.fit != "clustered":
            return xbx.fit_ml(self.model, nodes=1 if self.case.fit == "laplace" else None)
        sites = self.model.data["site"][::-1] if self.is_relabelled else "site"
        return xbx.fit_ml(self.model, cov_type="cluster", groups=sites)


def other_views(case):
    kinds = ["is_relabelled", "is_rescaled", "is_mirrored", *["is_repeated"] * case.weights]
    if case.components == 2 and case.groups == "location_scale":  # the components would swap
        kinds.remove("is_mirrored")
    return {kind: View(case, **{kind: True}) for kind in kinds}
