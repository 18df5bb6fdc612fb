"""A maximum likelihood fit in the place of a posterior."""

import functools

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from pymc_xbx._compat import Seed
from pymc_xbx.design.terms import SAMPLES, Loadings
from pymc_xbx.design.variables import Variable, natural
from pymc_xbx.fitted.estimate import Curve, Estimate, Spread
from pymc_xbx.ml.approximation import Approximation
from pymc_xbx.ml.findings import Findings

_STEP = 0.05  # of a standard error
_MOST_DIRECTIONS = 1000  # of the group effects' own uncertainty


class PointEstimate(Estimate):
    _findings: Findings

    def _by_variable(self, values: NDArray) -> list[tuple[Variable, NDArray]]:
        """Along the last axis, for the common coefficients and constants."""
        variables = self._findings.common_variables
        ends = np.cumsum([len(v.labels) for v in variables])
        return list(zip(variables, np.split(values, ends, axis=-1), strict=False))

    def _as_posterior(self, coefficients: NDArray, noise: NDArray | None = None) -> xr.Dataset:
        """With no noise for the group effects, they stay at their means."""
        coefficients, findings = np.atleast_2d(coefficients), self._findings
        coords: dict = {"chain": [0], "draw": np.arange(len(coefficients))}
        variables: dict = {}
        for v, values in self._by_variable(coefficients[None]):
            values = natural([v], values)
            if v.levels is None:
                variables[v.label] = SAMPLES, values[..., 0]
            else:  # no term can have this dimension's name
                variables[v.label] = (*SAMPLES, f"`{v.label}`"), values
                coords[f"`{v.label}`"] = v.levels
        if (groups := findings.groups) is not None:
            effects = np.broadcast_to(groups.means, (len(coefficients), len(groups.means)))
            if noise is not None:
                moves = coefficients - findings.approximation.coefficients
                effects = effects + moves @ groups.drift.T + noise
            variables |= groups.as_variables(coefficients, effects)
        return xr.Dataset(variables, coords, findings.stamp)

    def _approximation(self, needs_spread: bool) -> Approximation:
        status = self._findings.status
        if status == "not converged" or (needs_spread and status == "separation"):
            raise ValueError(f"This fit cannot give that result. {self._findings.message}")
        return self._findings.approximation

    @property
    def _has_curves(self) -> bool:
        return bool(self._findings.approximation.profiles)

    @property
    def _has_wild_draws(self) -> bool:
        return self._findings.has_wild_draws

    @property
    def _uncertainty_of_effects(self) -> Loadings | None:
        groups, estimate = self._findings.groups, self._findings.approximation.coefficients
        return None if groups is None else functools.partial(groups.loadings, estimate)

    def _spread(self) -> Spread:
        approximation = self._approximation(needs_spread=True)
        roots, loadings = approximation.roots()
        return Spread(
            self._as_posterior(approximation.centre()),
            {v.label: columns.T for v, columns in self._by_variable(roots)},
            [
                Curve(column, profile.scores, self._as_posterior(profile.points))
                for column, profile in zip(loadings.T, approximation.profiles, strict=True)
            ],
        )

    def _steps(self, with_effects: bool) -> tuple[xr.Dataset, NDArray]:
        approximation, groups = self._approximation(needs_spread=True), self._findings.groups
        roots, noise = approximation.roots()[0], None
        if groups is not None and with_effects:
            size = len(groups.modes)
            if size <= _MOST_DIRECTIONS:
                normals = np.eye(size)
            else:
                signs = np.random.default_rng(0).choice([-1.0, 1.0], (_MOST_DIRECTIONS, size))
                normals = signs / np.sqrt(_MOST_DIRECTIONS)
            noise = groups.noise(approximation.coefficients, normals)
            noise = np.vstack([np.zeros((len(roots), size)), noise])
            roots = np.vstack([roots, np.zeros((len(normals), roots.shape[1]))])
        # The logarithm of a parameter near zero has a standard error that no step may be a part of.
        steps = _STEP / np.clip(np.abs(roots).max(axis=1), 1, 50)

        def around(moves: NDArray) -> NDArray:
            return np.vstack([0 * moves[:1], steps[:, None] * moves, -steps[:, None] * moves])

        points = approximation.coefficients + around(roots)
        return self._as_posterior(points, None if noise is None else around(noise)), steps

    def _posterior(
        self,
        draws: int = 0,
        random_seed: Seed = None,
        is_led: bool = False,
        with_effects: bool = True,
    ) -> xr.Dataset:
        approximation, groups = self._approximation(needs_spread=draws > 0), self._findings.groups
        if not draws:
            return self._as_posterior(approximation.coefficients)
        rng, noise = np.random.default_rng(random_seed), None
        points = np.vstack([approximation.coefficients, approximation.draws(draws, rng)])
        if groups is not None and with_effects:
            normals = rng.normal(size=(len(points), len(groups.modes)))
            normals[0] = 0
            noise = groups.noise(approximation.coefficients, normals)[int(not is_led) :]
        return self._as_posterior(points[int(not is_led) :], noise)
