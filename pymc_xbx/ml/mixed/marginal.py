"""The likelihood with the group effects integrated out, as a surface to climb."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from pymc_xbx.design.likelihood import Likelihood
from pymc_xbx.ml.mixed import integrals
from pymc_xbx.ml.mixed.factors import FactorRows, effects_of, split_entries
from pymc_xbx.ml.mixed.integrals import Evaluation
from pymc_xbx.ml.mixed.integrand import Integrand, Layout, Peak
from pymc_xbx.ml.mixed.precision import Precision
from pymc_xbx.ml.mixed.two_levels import Links, TwoLevels

_DIFFERENCE, _SMALL_DIFFERENCE = 1e-3, 5e-4
_WEAK = 1e-2  # of the largest curvature


class Marginal(Likelihood):
    """Its coordinates are those of the rows' likelihood, then the factors' free entries."""

    tolerance = 1e-7

    def __init__(self, conditional: Likelihood, factors: list[FactorRows]) -> None:
        vars(self).update(vars(conditional))
        self.weights, self.weight_unit = self.weights * self.weight_unit, 1.0
        self.layout, self.laws = Layout(factors), [factor.law for factor in factors]
        self.common = len(self.to_coefficients)
        count = sum(len(law.entries[0]) for law in self.laws)
        self.to_coefficients = linalg.block_diag(self.to_coefficients, np.eye(count))
        self.nodes = 1
        # Each search for the mode starts from that of the highest point so far.
        self._start, self._highest = np.zeros(self.layout.size), -np.inf
        self._last: tuple[tuple, Evaluation | None] | None = None
        self._curved: tuple[tuple, NDArray, NDArray] | None = None

    @cached_property
    def links(self) -> Links:
        return Links(self.layout.factors)

    @cached_property
    def _two_levels(self) -> TwoLevels:
        return TwoLevels(self, self.links)

    def _roots(self, theta: NDArray) -> list[NDArray]:
        entries = split_entries(self.laws, theta)
        return [law.root(x) for law, x in zip(self.laws, entries, strict=True)]

    def peak(self, theta: NDArray) -> tuple[Integrand, Peak | None]:
        """That of all the effects together."""
        root = linalg.block_diag(*self._roots(theta))
        integrand = Integrand(self, self.layout, self.etas(theta), root)
        return integrand, integrand.peak(self._start) or integrand.peak(0 * self._start)

    def _evaluated(self, theta: NDArray) -> Evaluation | None:
        if self.nodes == 1 or len(self.laws) == 1:
            integrand, peak = self.peak(theta)
            return peak and integrals.evaluate(integrand, peak, self.nodes)
        inner, *outer = self._roots(theta)
        roots = inner, linalg.block_diag(*outer)
        return self._two_levels.evaluate(np.array(self.etas(theta)), roots, self.nodes, self._start)

    def integral(self, theta: NDArray) -> Evaluation | None:
        """None if the likelihood is zero."""
        key = self.nodes, theta.tobytes()
        if self._last is None or self._last[0] != key:
            self._last = None  # which frees its memory first
            with np.errstate(all="ignore"):
                self._last = key, self._evaluated(theta)
        if (found := self._last[1]) is not None and found.value > self._highest:
            self._start, self._highest = found.modes, found.value
        return self._last[1]

    def covariances(self, precision: Precision) -> list[NDArray]:
        """For each factor, those of each group's standard normal effects, given its rows."""
        layout, first, parts = self.layout, 0, []
        by_row = precision.covariances(layout.places)
        for factor in layout.factors:
            places = slice(first, first := first + len(factor.owners))
            parts.append(np.tile(np.eye(len(factor.owners)), (len(factor.law.groups), 1, 1)))
            parts[-1][factor.index] = by_row[:, places, places]
        return parts

    def set_nodes(self, nodes: int) -> None:
        self.nodes, self._highest = nodes, -np.inf
        # The gradient of the outer log-determinant is only as exact as the inner rules.
        self.tolerance = 1e-5 if nodes > 1 and len(self.laws) > 1 else Marginal.tolerance

    def evaluate(self, theta: NDArray) -> tuple[float, NDArray]:
        if (found := self.integral(theta)) is None:
            return -np.inf, np.zeros(len(theta))
        gradient = [self.bases[k].T @ found.by_row[k] for k in self.free]
        in_root, first = linalg.block_diag(*found.in_roots), 0
        for law in self.laws:
            places = slice(first, first := first + len(law.effects))
            gradient.append((law.basis.T @ in_root[places, places])[law.entries])
        slopes = np.concatenate(gradient)
        return found.value if np.isfinite(found.value + slopes.sum()) else -np.inf, slopes

    def _with_effects(self, theta: NDArray) -> NDArray:
        """The gradient, and then the modes of the effects."""
        gradient, found = self.evaluate(theta)[1], self.integral(theta)
        modes = np.full(self.layout.size, np.nan) if found is None else found.modes
        return np.concatenate([gradient, effects_of(self.laws, theta, modes)])

    def _central_difference(self, theta: NDArray, direction: NDArray) -> NDArray:
        step = _SMALL_DIFFERENCE * direction
        change = self._with_effects(theta + step) - self._with_effects(theta - step)
        return change / (2 * _SMALL_DIFFERENCE)

    def curved(self, theta: NDArray) -> tuple[NDArray, NDArray]:
        """The information, and the slopes of the effects' modes by effect and coordinate.

        One-sided differences are too rough for a small standard deviation, which bends the
        likelihood sharply, and for any direction that the data hardly determine.
        """
        key, size = (self.nodes, theta.tobytes()), len(theta)
        if self._curved is None or self._curved[0] != key:
            here, axes = self._with_effects(theta), np.eye(size)
            forward = (self._with_effects(theta + _DIFFERENCE * x) for x in axes[: self.common])
            slopes = [(there - here) / _DIFFERENCE for there in forward]
            slopes += [self._central_difference(theta, x) for x in axes[self.common :]]
            hessian, drift = np.split(np.array(slopes).T, [size])
            information = -(hessian + hessian.T) / 2
            sizes, directions = np.linalg.eigh(np.nan_to_num(information))
            for x in directions.T[np.abs(sizes) < _WEAK * sizes[-1]]:
                error = -self._central_difference(theta, x)[:size] - information @ x
                information += np.outer(error, x) + np.outer(x, error - (error @ x) * x)
            self._curved = key, information, drift
        return self._curved[1:]

    def information(self, theta: NDArray) -> NDArray:
        return self.curved(theta)[0]

    def stride(self, step: NDArray) -> float:
        return max(super().stride(step), 3 * np.abs(step[self.common :]).max())
