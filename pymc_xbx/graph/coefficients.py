"""The coefficients of a formula, and the free variables that are sampled in their place."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable
from scipy import linalg

from pymc_xbx.design.parameters import Regression, centred_name
from pymc_xbx.design.priors import JointPrior, Priors
from pymc_xbx.design.rows import Rows
from pymc_xbx.design.terms import Common
from pymc_xbx.graph import variables
from pymc_xbx.graph.variables import offset_name


@dataclass(frozen=True)
class Coefficients:
    """The intercept is sampled at the predictors' means, and a joint prior by its offsets."""

    regression: Regression
    joint: JointPrior | None

    @classmethod
    def of(cls, regression: Regression, priors: Priors) -> "Coefficients":
        return cls(regression, priors.joints.get(regression.name))

    @property
    def joined(self) -> list[Common]:
        """The terms of the joint prior, in its order."""
        by_name = {term.name: term for term in self.regression.slopes}
        return [by_name[name] for name in self.joint.widths] if self.joint else []

    @property
    def free_names(self) -> list[str]:
        """One for each term."""
        regression, joined = self.regression, self.joined
        names = [offset_name(x.label) if x in joined else x.label for x in regression.coefficients]
        return names if regression.means is None else [centred_name(names[0]), *names[1:]]

    def columns(self, rows: Rows) -> tuple[dict[str, NDArray], NDArray]:
        """Those of each free variable, and the linear predictor when all of these are zero."""
        regression, constant = self.regression, self.regression.offset(rows)
        columns = {term.name: term.matrix(rows) for term in regression.coefficients}
        if regression.means is not None:
            ends = np.cumsum([term.product.width for term in regression.slopes])[:-1]
            for term, means in zip(
                regression.slopes, np.split(regression.means, ends), strict=True
            ):
                columns[term.name] = columns[term.name] - means
        if self.joint is not None:
            x = np.hstack([columns[name] for name in self.joint.widths])
            constant = constant + x @ self.joint.mean
            columns |= {name: x @ self.joint.root[:, k] for name, k in self.joint.places.items()}
        return dict(zip(self.free_names, columns.values(), strict=True)), constant

    def free_values(self, values: Mapping[str, NDArray]) -> dict[str, NDArray]:
        """Those that are no coefficients, given the coefficients by draw and column."""
        regression, free = self.regression, {}
        if regression.intercept is not None and regression.means is not None:
            slopes = np.hstack([values[term.label] for term in regression.slopes])
            label = regression.intercept.label
            free[centred_name(label)] = values[label] + slopes @ regression.means[:, None]
        if self.joint is not None:
            distances = np.hstack([values[term.label] for term in self.joined]) - self.joint.mean
            offsets = linalg.solve_triangular(self.joint.root, distances.T, lower=True).T
            for term in self.joined:
                free[offset_name(term.label)] = offsets[:, self.joint.places[term.name]]
        return free

    def effect(self, priors: Priors, rows: Rows, unit: float) -> TensorVariable:
        """Add the variables to the model, and return their part of the linear predictor."""
        regression, (columns, constant) = self.regression, self.columns(rows)
        free = {}
        for term, (name, x) in zip(regression.coefficients, columns.items(), strict=True):
            dims = variables.add_dims(term.axes)
            prior = variables.standardised(priors.plain[term.label], x, unit, is_scalar=not dims)
            free[term.name] = variables.variable(prior, name, dims or None, label=term.label)
        eta = free[regression.intercept.name] if regression.intercept else pt.zeros(())
        if regression.slopes:
            x = np.hstack([*columns.values()][-len(regression.slopes) :])
            eta += pt.dot(x, _side_by_side([free[term.name] for term in regression.slopes]))
            self._add_as_written(free)
        return eta + constant if regression.offsets or constant.any() else eta

    def _add_as_written(self, free: dict[str, TensorVariable]) -> None:
        regression, written = self.regression, dict(free)
        if (joint := self.joint) is not None:
            offsets = _side_by_side([free[name] for name in joint.widths])
            for term in self.joined:
                dims, places = variables.add_dims(term.axes), joint.places[term.name]
                value = joint.mean[places] + pt.dot(joint.root[places], offsets)
                value = value if dims else value[0]
                written[term.name] = pm.Deterministic(term.label, value, dims=dims or None)
        if regression.intercept is not None and regression.means is not None:
            slopes = _side_by_side([written[term.name] for term in regression.slopes])
            at_zero = free[regression.intercept.name] - (regression.means * slopes).sum()
            pm.Deterministic(regression.intercept.label, at_zero)


def _side_by_side(parts: list[TensorVariable]) -> TensorVariable:
    return pt.concatenate([pt.atleast_1d(x) for x in parts])
