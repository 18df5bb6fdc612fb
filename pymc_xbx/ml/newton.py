"""Maximising a likelihood in which each parameter of the law has a linear predictor."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, special

from pymc_xbx.design.response import Observed
from pymc_xbx.stats.law import Law

Status: TypeAlias = Literal["converged", "separation", "boundary", "not converged"]


def _logit(eta: NDArray) -> tuple[NDArray, NDArray]:
    return special.expit(eta), special.expit(eta) * special.expit(-eta)


# For each link: its inverse with that inverse's derivative, and the link itself.
LINKS: dict[str, tuple[Callable, Callable]] = {
    "identity": (lambda eta: (eta, 1.0), lambda x: x),
    "log": (lambda eta: (np.exp(eta),) * 2, np.log),
    "logit": (_logit, special.logit),
    "probit": (
        lambda eta: (special.ndtr(eta), np.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi)),
        special.ndtri,
    ),
    "cloglog": (
        lambda eta: (-np.expm1(-np.exp(eta)), np.exp(eta - np.exp(eta))),
        lambda x: np.log(-np.log1p(-x)),
    ),
}
_EXCEEDANCES = ("nu", "u")
_MAY_VANISH = (*_EXCEEDANCES, "heap_", "spike")
_DIFFERENCE = 1e-4
_LONGEST_STEP = 3.0  # in any row's linear predictor
_FLAT = 1e-5  # information this small means a standard error above 300 on the scale of the link


@dataclass(frozen=True)
class Predictor:
    """One parameter, as ``inverse_link(design @ coefficients + offset)``."""

    name: str
    link: str
    design: NDArray  # with no columns if the parameter is fixed
    offset: NDArray | float = 0.0


@dataclass(frozen=True)
class Maximum:
    coefficients: NDArray
    covariance: NDArray  # NaN for the coefficients that have no finite estimate
    llf: float
    status: Status


class Likelihood:
    """The log-likelihood, in orthonormal coordinates that undo scale and collinearity."""

    def __init__(
        self,
        law: Callable[..., Law],
        predictors: list[Predictor],
        observed: Observed,
    ) -> None:
        y, weights = observed.y, observed.weights
        self.law, self.predictors, self.y, self.observed = law, predictors, y, observed
        self.weights = np.ones(len(y)) if weights is None else weights / weights.mean()
        self.weight_unit = 1.0 if weights is None else float(weights.mean())
        self.free = [k for k, p in enumerate(predictors) if p.design.shape[1]]
        self.units = [float(y.std() or 1) if p.link == "identity" else 1.0 for p in predictors]
        factors = [np.linalg.qr(p.design) for p in predictors]
        sizes = [np.sqrt(len(y)) * unit for unit in self.units]
        self.bases = [q * size for (q, _), size in zip(factors, sizes, strict=True)]
        self.to_coefficients = linalg.block_diag(
            *(np.linalg.inv(factors[k][1]) * sizes[k] for k in self.free)
        )
        ends = np.cumsum([0, *(p.design.shape[1] for p in predictors)])
        self.slices = [slice(*ends[k : k + 2]) for k in range(len(predictors))]
        # The kernels are quickest when a parameter is exactly the same in every row.
        for k in self.free:
            if np.ptp(predictors[k].design, axis=0).max() == 0:
                self.bases[k][:] = self.bases[k][0]

    def etas(self, theta: NDArray) -> list[NDArray]:
        parts = zip(self.bases, self.slices, self.predictors, strict=True)
        return [basis @ theta[own] + p.offset for basis, own, p in parts]

    def rows(self, etas: list[NDArray]) -> tuple[float, list[NDArray]]:
        """The log-likelihood, and each row's derivative in each linear predictor."""
        params, slopes = [], []
        with np.errstate(all="ignore"):
            for p, eta in zip(self.predictors, etas, strict=True):
                value, slope = LINKS[p.link][0](eta)
                if p.link not in ("identity", "log"):  # rounding alone takes these to 0 or 1
                    value = np.clip(value, 1e-300, 1 - 2.0**-53)
                params.append(value)
                slopes.append(slope)
            try:
                value, *score = self.observed.score(self.law(*params))
            except ValueError:  # a trial step has left the parameters' domain
                return -np.inf, [np.zeros(len(self.y))] * len(etas)
            scores = [self.weights * s * slope for s, slope in zip(score, slopes, strict=True)]
        return float(self.weights @ value), scores

    def information(self, etas: list[NDArray]) -> NDArray:
        """Minus the Hessian. Rows are independent, so one difference serves a whole predictor."""
        size = self.slices[-1].stop
        result = np.zeros((size, size))
        for k in self.free:
            step = _DIFFERENCE * self.units[k]
            below, above = (
                self.rows([eta + shift * (j == k) for j, eta in enumerate(etas)])[1]
                for shift in (-step, step)
            )
            for j in self.free:
                curvature = (below[j] - above[j]) / (2 * step)
                result[self.slices[j], self.slices[k]] = (self.bases[j].T * curvature) @ self.bases[
                    k
                ]
        return (result + result.T) / 2

    def expected_information(self, etas: list[NDArray]) -> NDArray:
        """Fisher's information, for a law that has it in closed form."""
        links = [LINKS[p.link][0](eta) for p, eta in zip(self.predictors, etas, strict=True)]
        law: Any = self.law(*(value for value, _ in links))
        rows = [basis.T * slope for basis, (_, slope) in zip(self.bases, links, strict=True)]
        fisher, free = law._fisher(), self.free
        return np.block(
            [[(rows[j] * self.weights * fisher[j][k]) @ rows[k].T for k in free] for j in free]
        )

    def starts(self, bounds: tuple[float, float]) -> list[NDArray]:
        """Moment estimates. The likelihood can peak twice in the exceedance, so it gets two."""
        names = [self.predictors[k].name for k in self.free]
        result = []
        for exceedance in (0.02, 0.4) if set(names) & set(_EXCEEDANCES) else (0.02,):
            x = (self.y - bounds[0]) / (bounds[1] - bounds[0])
            z = np.clip((x + exceedance) / (1 + 2 * exceedance), 1e-3, 1 - 1e-3)
            precision = max(z.mean() * (1 - z.mean()) / max(z.var(), 1e-12) - 1, 0.5)
            guesses = {"phi": precision, "kappa": precision, "sigma": self.y.std() or 1}
            guesses |= dict.fromkeys(_EXCEEDANCES, exceedance)
            theta = []
            for k in self.free:
                p = self.predictors[k]
                mean = self.y if p.link == "identity" else z
                eta = LINKS[p.link][1](mean if k == 0 else guesses.get(p.name, 0.1)) - p.offset
                target = np.broadcast_to(eta, self.y.shape) / (len(self.y) * self.units[k] ** 2)
                theta.append(self.bases[k].T @ target)
            result.append(np.concatenate(theta))
        return result

    def climb(self, theta: NDArray, max_iter: int) -> tuple[float, bool, NDArray]:
        """Newton's method, with curvatures made positive and steps cut back until they gain."""
        etas = self.etas(theta)
        value, scores = self.rows(etas)
        for _ in range(max_iter if np.isfinite(value) else 0):
            gradient = np.concatenate([self.bases[k].T @ scores[k] for k in self.free])
            information = self.information(etas)
            if not np.isfinite(information).all():
                break
            curvatures, axes = np.linalg.eigh(information)
            step = axes @ (axes.T @ gradient / np.maximum(np.abs(curvatures), 1e-11))
            gain = gradient @ step
            longest = max(
                np.abs(self.bases[k] @ step[self.slices[k]]).max() / self.units[k]
                for k in self.free
            )
            step *= _LONGEST_STEP / max(longest, _LONGEST_STEP)
            # A last step may gain less than the error of the quadrature.
            slack = 1e-7 + 1e-13 * abs(value)
            for _ in range(40):
                trial = self.etas(theta + step)
                trial_value, trial_scores = self.rows(trial)
                if trial_value > value - slack:
                    break
                step /= 2
            else:
                break
            theta, etas, value, scores = theta + step, trial, trial_value, trial_scores
            if gain < 1e-9:
                return value, bool(curvatures[0] > -_FLAT), theta
        return value, False, theta

    def maximise(
        self, bounds: tuple[float, float], max_iter: int = 200, expected: bool = False
    ) -> Maximum:
        climbs = [self.climb(start, max_iter) for start in self.starts(bounds)]
        value, arrived, theta = max(climbs, key=lambda climb: climb[0] + 1e-6 * climb[1])
        coefficients, llf = self.to_coefficients @ theta, value * self.weight_unit
        if not arrived:
            return Maximum(coefficients, np.full((len(theta),) * 2, np.nan), llf, "not converged")

        etas = self.etas(theta)
        information = self.expected_information if expected else self.information
        curvatures, axes = np.linalg.eigh(information(etas))
        flat = curvatures < _FLAT
        directions = self.to_coefficients @ axes
        covariance = (directions[:, ~flat] / curvatures[~flat]) @ directions[:, ~flat].T
        share = np.linalg.norm(directions[:, flat], axis=1) / np.linalg.norm(directions, axis=1)
        runaway = share > 1e-3
        covariance[runaway] = covariance[:, runaway] = np.nan
        moving = [k for k in self.free if runaway[self.slices[k]].any()]
        status: Status = "separation" if moving else "converged"
        if moving and all(
            self.predictors[k].name.startswith(_MAY_VANISH) and etas[k].max() < -8 for k in moving
        ):
            status = "boundary"
        return Maximum(coefficients, covariance / self.weight_unit, llf, status)
