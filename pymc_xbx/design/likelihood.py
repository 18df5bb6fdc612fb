"""Maximising a likelihood in which each parameter of the law has a linear predictor."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, special

from pymc_xbx.design.response import Observed
from pymc_xbx.stats.law import Law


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
_DIFFERENCE = 1e-4
_LONGEST_STEP = 3.0  # in any row's linear predictor
_COLLAPSED = np.log(1e6)
FLAT = 1e-5  # information this small means a standard error above 300 on the scale of the link


@dataclass(frozen=True)
class Predictor:
    """One parameter, as ``inverse_link(design @ coefficients + offset)``."""

    name: str
    link: str
    design: NDArray  # with no columns if the parameter is fixed
    offset: NDArray | float = 0.0


class Climb(NamedTuple):
    value: float
    arrived: bool
    theta: NDArray
    held: NDArray | None = None  # a direction in which it did not move

    @property
    def free(self) -> NDArray:
        """The other directions."""
        return np.eye(len(self.theta)) if self.held is None else linalg.null_space(self.held[None])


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
        self.units = [1.0] * len(predictors)
        if predictors[0].link == "identity":  # then it is in the units of the response
            self.units[0] = float(y.std() or 1)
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

    def take(self, index: NDArray) -> "Likelihood":
        """That of some rows, in the same coordinates."""
        own = copy.copy(self)
        own.y, own.observed, own.weights = (
            self.y[index],
            self.observed.take(index),
            self.weights[index],
        )
        own.bases = [basis[index] for basis in self.bases]
        own.predictors = [
            replace(
                p, design=p.design[index], offset=np.broadcast_to(p.offset, self.y.shape)[index]
            )
            for p in self.predictors
        ]
        return own

    def place(self, name: str) -> int:
        return [p.name for p in self.predictors].index(name)

    def _projected(self, k: int, eta: Any) -> NDArray:
        target = np.broadcast_to(eta, self.y.shape) / (len(self.y) * self.units[k] ** 2)
        return self.bases[k].T @ target

    def coordinates(self, values: dict[str, Any]) -> NDArray:
        """The point nearest to these values of the parameters. One that has none gets 0.1."""
        parts = ((k, self.predictors[k]) for k in self.free)
        return np.concatenate(
            [
                self._projected(k, LINKS[p.link][1](values.get(p.name, 0.1)) - p.offset)
                for k, p in parts
            ]
        )

    def level(self, name: str) -> NDArray | None:
        """The direction that adds the same to a linear predictor in all rows, if there is one."""
        k, direction = self.place(name), np.zeros(self.slices[-1].stop)
        direction[self.slices[k]] = self._projected(k, 1.0)
        return (
            direction
            if np.allclose(self.etas(direction)[k] - self.predictors[k].offset, 1)
            else None
        )

    def parameters(self, etas: list[NDArray]) -> tuple[list[NDArray], list[NDArray]]:
        """The law's parameters, and the derivative of each in its linear predictor."""
        params, slopes = [], []
        with np.errstate(all="ignore"):
            for p, eta in zip(self.predictors, etas, strict=True):
                value, slope = LINKS[p.link][0](eta)
                if p.link not in ("identity", "log"):  # rounding alone takes these to 0 or 1
                    value = np.clip(value, 1e-300, 1 - 2.0**-53)
                params.append(value)
                slopes.append(slope)
        return params, slopes

    def collapsed(self, etas: list[NDArray]) -> str | None:
        """A precision of a mixture that is on its way to infinity."""
        found = {p.name: eta for p, eta in zip(self.predictors, etas, strict=True)}
        names = [name for name in found if name.startswith("phi")] if "phi2" in found else []
        free = [name for name in names if self.place(name) in self.free]
        return next((name for name in free if found[name].max() > _COLLAPSED), None)

    def scores(self, etas: list[NDArray]) -> NDArray:
        """Each row's gradient."""
        own = self.rows(etas)[1]
        return np.hstack([self.bases[k] * own[k][:, None] for k in self.free])

    def rows(self, etas: list[NDArray]) -> tuple[float, list[NDArray]]:
        """The log-likelihood, and each row's derivative in each linear predictor."""
        params, slopes = self.parameters(etas)
        with np.errstate(all="ignore"):
            try:
                value, *score = self.observed.score(self.law(*params))
            except ValueError:  # a trial step has left the parameters' domain
                return -np.inf, [np.zeros(len(self.y))] * len(etas)
            scores = [self.weights * s * slope for s, slope in zip(score, slopes, strict=True)]
        total = float(self.weights @ value)
        return -np.inf if np.isnan(total) else total, scores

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

    def climb(self, theta: NDArray, max_iter: int, held: NDArray | None = None) -> Climb:
        """Newton's method, with curvatures made positive and steps cut back until they gain."""
        free = Climb(np.nan, False, theta, held).free
        etas = self.etas(theta)
        value, scores = self.rows(etas)
        for _ in range(max_iter if np.isfinite(value) else 0):
            gradient = np.concatenate([self.bases[k].T @ scores[k] for k in self.free])
            information = self.information(etas)
            if not np.isfinite(information).all():
                break
            curvatures, axes = np.linalg.eigh(free.T @ information @ free)
            axes = free @ axes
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
                return Climb(value, bool(curvatures[0] > -FLAT), theta, held)
            if self.collapsed(etas):
                break
        return Climb(value, False, theta, held)
