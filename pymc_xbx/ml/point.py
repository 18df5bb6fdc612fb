"""A maximum likelihood fit in the place of a posterior."""

import functools
from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import linalg

from pymc_xbx._compat import Seed
from pymc_xbx.design.draws import SAMPLES, Loadings
from pymc_xbx.design.variables import Variable, natural
from pymc_xbx.fitted.estimate import Curve, Estimate, OwnEffects, Spread
from pymc_xbx.inference.inference import Inference
from pymc_xbx.ml.findings import Findings
from pymc_xbx.ml.mixed.effects import EffectFindings

_STEP = 0.05  # of a standard error
_STEP_OF_EFFECTS = 0.02  # of their standard deviation in the population


class PointEstimate(Estimate):
    _findings: Findings

    def _by_variable(self, values: NDArray) -> list[tuple[Variable, NDArray]]:
        """Along the last axis, for the common coefficients and constants."""
        variables = self._findings.common_variables
        ends = np.cumsum([len(v.labels) for v in variables])
        return list(zip(variables, np.split(values, ends, axis=-1), strict=False))

    def _as_posterior(
        self, coefficients: NDArray, noise: NDArray | None = None, estimates: int = 0
    ) -> xr.Dataset:
        """The effects stay at their means if they have no noise, and in the leading estimates."""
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
                moves = coefficients - findings.inference.centre
                effects = groups.centre + moves @ groups.drift.T + noise
                effects[:estimates] = groups.means
            variables |= groups.as_variables(coefficients, effects)
        return xr.Dataset(variables, coords, findings.stamp)

    def _with_drawn_effects(self, count: int) -> xr.Dataset:
        """The estimates, with draws of the levels' effects given those and the curves."""
        groups, inference = self._findings.groups, self._findings.inference
        assert groups is not None
        half = np.random.default_rng(0).normal(size=(count // 2, len(groups.modes)))
        normals = np.vstack([half, -half])  # whose chance errors cancel in a mean
        normals[:, len(groups.modes) - groups.bases :] = 0
        points = np.tile(inference.estimate, (len(normals), 1))
        effects = groups.means + groups.noise(inference.centre, normals)
        return self._as_posterior(points).assign(groups.as_variables(points, effects))

    def _checked(self, needs_spread: bool) -> Inference:
        status = self._findings.status
        if status == "not converged" or (needs_spread and status == "separation"):
            raise ValueError(f"This fit cannot give that result. {self._findings.message}")
        return self._findings.inference

    @property
    def _inference(self) -> Inference:
        return self._checked(needs_spread=True)

    @property
    def _followed(self) -> list[int]:
        """The parameters that follow their profiles. With effects, those would be too dear."""
        return [] if self._findings.groups else self._inference.places("vanishing")

    @property
    def _has_spread(self) -> bool:
        return self._findings.status in ("converged", "boundary")

    @property
    def _has_wild_draws(self) -> bool:
        return self._findings.has_wild_draws

    @property
    def _uncertainty_of_effects(self) -> Loadings | None:
        groups, centre = self._findings.groups, self._findings.inference.centre
        return None if groups is None else functools.partial(groups.loadings, centre)

    def _of_levels(self, kept: dict[str, NDArray]) -> "PointEstimate":
        narrowed, groups = PointEstimate(), self._findings.groups
        narrowed._findings = replace(self._findings, groups=groups and groups.of_levels(kept))
        return narrowed

    def _own_effects(self, groups: EffectFindings) -> OwnEffects:
        centre = self._inference.centre
        steps = _STEP_OF_EFFECTS * groups.steps(centre)
        noise = np.vstack([0 * steps[:1], steps, -steps])
        marks = self._as_posterior(np.tile(centre, (len(noise), 1)), noise)
        return OwnEffects(marks, _STEP_OF_EFFECTS, groups.places, groups.root_given_bases)

    def _spread(self, with_effects: bool, follows_spreads: bool = False) -> Spread:
        inference = self._inference
        places = inference.places("spread") if follows_spreads else self._followed
        roots, loadings = inference.roots(places)
        marks, curves = [inference.estimate, inference.estimate, inference.centre], []
        for column, profile in zip(loadings.T, map(inference.profile, places), strict=True):
            own = slice(len(marks), len(marks) + len(profile.scores))
            curves.append(Curve(column, profile.scores, own))
            marks += list(profile.points)
        if (groups := self._findings.groups) is None:  # the slopes are taken off any boundary
            anchor = inference.points(0 * roots[:1], np.full((1, len(places)), 0.5), places)
            by_variable = {v.label: columns.T for v, columns in self._by_variable(roots)}
            points = map(self._as_posterior, (np.array(marks), anchor))
            return Spread(next(points), curves, None, next(points), by_variable)
        noise = None
        if with_effects or groups.bases:
            moves = linalg.block_diag(roots, groups.noise_of_bases(inference.centre))
            roots, noise = np.split(moves, [roots.shape[1]], axis=1)
        # The logarithm of a parameter near zero has a standard error that no step may be a part of.
        is_common = np.array([x.is_constant for x in self._findings.variables for _ in x.labels])
        steps = _STEP / np.clip(np.abs(roots * is_common).max(axis=1), 1, 50)

        def around(moves: NDArray) -> NDArray:
            return np.vstack([steps[:, None] * moves, -steps[:, None] * moves])

        if noise is not None:
            noise = np.vstack([np.zeros((len(marks), noise.shape[1])), around(noise)])
        dataset = self._as_posterior(np.vstack([marks, inference.centre + around(roots)]), noise, 2)
        of_effects = self._own_effects(groups) if with_effects else None
        return Spread(dataset, curves, steps, dataset, {}, of_effects)

    def _posterior(
        self,
        draws: int = 0,
        random_seed: Seed = None,
        is_led: bool = False,
        with_effects: bool = True,
    ) -> xr.Dataset:
        inference = self._checked(needs_spread=draws > 0)
        if not draws:
            return self._as_posterior(inference.estimate)
        rng = np.random.default_rng(random_seed)
        points = inference.draws(draws, rng, self._followed)
        points = np.vstack([inference.estimate, points]) if is_led else points
        groups, noise = self._findings.groups, None
        if groups is not None and with_effects:
            noise = groups.noise(
                inference.centre, rng.normal(size=(len(points), len(groups.modes)))
            )
        elif groups is not None and groups.bases:
            normals = rng.normal(size=(len(points), groups.bases))
            noise = normals @ groups.noise_of_bases(inference.centre)
        return self._as_posterior(points, noise, int(is_led))
