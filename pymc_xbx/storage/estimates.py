"""Bringing the stored state of a result of `fit_ml` to the present format."""

import re
from dataclasses import asdict
from typing import Any

import numpy as np
from scipy import sparse

from pymc_xbx.design.family import Family

FORMAT = 4  # format 3 does not say whether effects were propagated, as none were


def facts_of(family: Family) -> dict[str, Any]:
    """What a result keeps of its family."""
    names = ("name", "title", "support", "bounds", "quadrature", "components")
    return {name: getattr(family, name) for name in names} | {
        "is_recorded": family.recording is not None,
        "spike_index": family.recording and family.recording.spike_index,
        "is_linear_model": family.traits.is_linear_model,
    }


def _from_attributes(fit: dict[str, Any]) -> dict[str, Any]:
    """Before there was a format, cloudpickle stored a fit's attributes as they were."""
    maximum, robust = fit["_maximum"], fit["_robust"]
    fields = {name: fit[f"_{name}"] for name in ("formulas", "stamp", "of_components")}
    if robust:
        fields |= {"cov_type": robust.kind, "cov_title": robust.title, "clusters": robust.count}
    return fields | {
        "format": 1,
        "family": facts_of(fit["_family"]),
        "observed": vars(fit["_response"].observed),
        "predictors": list(map(asdict, fit["_predictors"])),
        "variables": list(map(asdict, fit["_variables"])),
        "approximation": {
            "coefficients": maximum.coefficients,
            "covariance": maximum.covariance,
            "profiles": (),
        },
        "runaway": maximum.runaway,
        "reported": np.array(maximum.coefficients),
        "llf": maximum.llf,
        "status": maximum.status,
        "message": fit["message"],
    }


def _without_response(fields: dict[str, Any]) -> dict[str, Any]:
    """Format 1 has the response, and the predictors' columns in every row."""
    rows, weights = len(fields["predictors"][0]["design"]), fields.pop("observed")["weights"]
    return fields | {
        "nobs": rows,
        "total_weight": float(rows if weights is None else weights.sum()),
    }


def _with_conditional_means(fields: dict[str, Any]) -> dict[str, Any]:
    """Format 1 has the effects' modes alone, and at most one correlation matrix for a factor."""
    if (groups := fields.get("groups")) is None:
        return fields
    laws = [dict(law) for law in groups["laws"]]
    for law in laws:
        name = law.pop("matrix")
        law["matrices"] = {name: list(range(len(law["effects"])))} if name else {}
    return fields | {"groups": groups | {"laws": laws, "means": groups["modes"]}}


def _with_structures(fields: dict[str, Any]) -> dict[str, Any]:
    """Format 2 has grouping factors alone, and their precision as blocks and the other columns."""
    if (groups := fields.get("groups")) is None:
        return fields
    groups, size = dict(groups), len(groups["modes"])
    blocks, rest = groups.pop("blocks"), groups.pop("rest")
    matrix = sparse.bsr_array((blocks, np.arange(len(blocks)), np.arange(len(blocks) + 1))).tocsr()
    if rest is not None:
        split = matrix.shape[0]
        columns = sparse.csr_array(tuple(rest), (size, size - split))
        parts = [[matrix, columns[:split]], [columns[:split].T, columns[split:]]]
        matrix = sparse.block_array(parts, format="csr")
    groups["centre"] = groups["means"]
    groups["structures"] = [law | {"kind": "Groups"} for law in groups.pop("laws")]
    return fields | {"groups": groups | {"precision": (matrix.data, matrix.indices, matrix.indptr)}}


def _with_inference(fields: dict[str, Any]) -> dict[str, Any]:
    """Format 2 has a covariance and the normal law, and does not say what a term is made of."""
    old = fields.pop("approximation")
    estimate, covariance = old["coefficients"], old["covariance"]
    scales = np.sqrt(np.diag(covariance).clip(0))
    units = np.where(scales > 0, scales, 1)
    sizes, axes = np.linalg.eigh(covariance / np.outer(units, units))
    profiles = {
        x["place"]: {name: x[name] for name in ("scores", "points", "spreads", "direction")}
        | {
            "values": np.exp(x["points"][:, x["place"]]),
            "gradient": np.eye(len(estimate))[x["place"]],
        }
        for x in old["profiles"]
    }
    inference = {
        "estimate": estimate,
        "centre": estimate,
        "root": scales[:, None] * axes * np.sqrt(sizes.clip(0)),
        "freedom": {},
        "inflation": old.get("inflation", 1.0),
        "profiled": dict.fromkeys(profiles, "vanishing"),
        "profile": profiles,
    }
    # The information stands in for the columns' inner products, as in R's car.
    roots, first = [], 0
    for predictor in fields["predictors"]:
        own = slice(first, first := first + predictor["design"].shape[1])
        sizes, axes = np.linalg.eigh((covariance / np.outer(units, units))[own, own])
        roots.append((axes / np.sqrt(sizes.clip(1e-16))).T / units[own])
    prefixes = "|".join(f"{predictor['name']}_" for predictor in fields["predictors"][1:])
    variables = [
        x | {"parts": tuple(re.split(r":(?![^(]*\))", re.sub(f"^({prefixes})", "", x["name"])))}
        for x in fields["variables"]
    ]
    return fields | {"inference": inference, "column_roots": roots, "variables": variables}


def current_fields(state: dict[str, Any]) -> dict[str, Any]:
    fields = dict(state) if "format" in state else _from_attributes(state)
    if (version := fields.pop("format")) > FORMAT:
        raise ValueError("This fit was saved by a newer pymc-xbx. Upgrade the package to use it.")
    if version < 2:
        fields = _with_conditional_means(_without_response(fields))
    return _with_inference(_with_structures(fields)) if version < 3 else fields
