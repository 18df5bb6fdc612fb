"""A likelihood in which each parameter of the law has a linear predictor."""

import copy
import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, special

from pymc_xbx.design.family import Traits
from pymc_xbx.design.response import Observed
from pymc_xbx.numerics.bounds import logistic
from pymc_xbx.stats.law import Law

# For each link: its inverse with that inverse's derivative, and the link itself.
LINKS: dict[str, tuple[Callable, Callable]] = {
    "identity": (lambda eta: (eta, 1.0), lambda x: x),
    "log": (lambda eta: (np.exp(eta),) * 2, np.log),
    "logit": (logistic, special.logit),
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
_COLLAPSED, _SHARP = np.log(1e6), np.log(1e4)
_LARGE, _WELL_CONDITIONED = 10**6, 1e6  # elements of a matrix, and the condition of its square


def inverse_link(link: str, eta: Any) -> tuple[NDArray, NDArray]:
    """A parameter, and its derivative in the linear predictor."""
    with np.errstate(all="ignore"):
        value, slope = LINKS[link][0](eta)
    if link not in ("identity", "log"):  # rounding alone takes these to 0 or 1
        value = np.clip(value, 1e-300, 1 - 2.0**-53)
    return value, slope


def _orthogonal(x: NDArray, size: float) -> tuple[NDArray, NDArray]:
    """Orthogonal columns of this length, and the matrix that turns ``x`` into them."""
    if x.size > _LARGE:  # then Cholesky's way is several times quicker, where it is accurate
        gram = x.T @ x
        lengths = np.sqrt(np.diag(gram))
        if np.linalg.cond(gram / np.outer(lengths, lengths)) < _WELL_CONDITIONED:
            mapping = size * np.linalg.inv(np.linalg.cholesky(gram).T)
            return x @ mapping, mapping
    q, r = np.linalg.qr(x)
    return q * size, np.linalg.inv(r) * size


@dataclass(frozen=True)
class Predictor:
    """One parameter, as ``inverse_link(design @ coefficients + offset)``."""

    name: str
    link: str
    design: NDArray  # with no columns if the parameter is fixed
    offset: NDArray | float = 0.0


class Likelihood:
    """The log-likelihood, in orthonormal coordinates that undo scale and collinearity.

    A ``penalty`` is a quadratic form in the coefficients, half of which is taken from it.
    """

    tolerance = 1e-9

    def __init__(
        self,
        law: Callable[..., Law],
        predictors: list[Predictor],
        observed: Observed,
        traits: Traits,
        penalty: NDArray | None = None,
    ) -> None:
        self.traits = traits
        y, weights = observed.y, observed.weights
        self.law, self.predictors, self.y, self.observed = law, predictors, y, observed
        self.weights = np.ones(len(y)) if weights is None else weights / weights.mean()
        self.weight_unit = 1.0 if weights is None else float(weights.mean())
        self.free = [k for k, p in enumerate(predictors) if p.design.shape[1]]
        self.units = [1.0] * len(predictors)
        if predictors[0].link == "identity":  # then it is in the units of the response
            self.units[0] = float(y.std() or 1)
        pairs = zip(predictors, self.units, strict=True)
        factors = [_orthogonal(p.design, np.sqrt(len(y)) * unit) for p, unit in pairs]
        self.bases = [basis for basis, _ in factors]
        self.to_coefficients = mapping = linalg.block_diag(*(own for _, own in factors))
        self.penalty = 0 * mapping if penalty is None else mapping.T @ penalty @ mapping
        self.penalty /= self.weight_unit
        ends = np.cumsum([0, *(p.design.shape[1] for p in predictors)])
        self.slices = [slice(*ends[k : k + 2]) for k in range(len(predictors))]
        # The kernels are quickest when a parameter is exactly the same in every row.
        for k in self.free:
            if predictors[k].design.shape[1] == 1 and np.ptp(predictors[k].design) == 0:
                self.bases[k][:] = self.bases[k][0]

    def etas(self, theta: NDArray) -> list[NDArray]:
        parts = zip(self.bases, self.slices, self.predictors, strict=True)
        return [basis @ theta[places] + p.offset for basis, places, p in parts]

    def take(self, index: NDArray) -> "Likelihood":
        """That of some rows, in the same coordinates."""
        part = copy.copy(self)
        part.y, part.observed, part.weights = (
            self.y[index],
            self.observed.take(index),
            self.weights[index],
        )
        part.penalty = self.penalty * len(part.y) / len(self.y)
        part.bases = [basis[index] for basis in self.bases]
        part.predictors = [
            replace(
                p, design=p.design[index], offset=np.broadcast_to(p.offset, self.y.shape)[index]
            )
            for p in self.predictors
        ]
        return part

    def place(self, name: str) -> int:
        return [p.name for p in self.predictors].index(name)

    @property
    def place_of_scatter(self) -> int:
        """That of the precision, or of the standard deviation."""
        return self.place(str(self.traits.precision or self.traits.deviation))

    @property
    def sample_size(self) -> float:
        return float(self.weights.sum() * self.weight_unit)

    @cached_property
    def is_normal(self) -> bool:
        """Whether it is that of a linear model, as is a tobit's with no row on a bound."""
        if not self.traits.deviation or len(self.predictors) > 2 or self.observed.cells is not None:
            return False
        law = self.law(np.zeros(1), np.ones(1))
        is_censored = law.is_bounded and bool(np.isin(self.y, law.bounds).any())
        return self.predictors[0].link == "identity" and law.recording is None and not is_censored

    def _projected(self, k: int, eta: NDArray | float) -> NDArray:
        target = np.broadcast_to(eta, self.y.shape) / (len(self.y) * self.units[k] ** 2)
        return self.bases[k].T @ target

    def coordinates(self, values: Mapping[str, NDArray | float]) -> NDArray:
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
        k, direction = self.place(name), np.zeros(len(self.to_coefficients))
        direction[self.slices[k]] = self._projected(k, 1.0)
        return (
            direction
            if np.allclose(self.etas(direction)[k] - self.predictors[k].offset, 1)
            else None
        )

    def parameters(self, etas: list[NDArray]) -> tuple[list[NDArray], list[NDArray]]:
        """The law's parameters, and the derivative of each in its linear predictor."""
        pairs = [inverse_link(p.link, eta) for p, eta in zip(self.predictors, etas, strict=True)]
        return [value for value, _ in pairs], [slope for _, slope in pairs]

    def collapsed(self, etas: list[NDArray]) -> str | None:
        """A precision of a mixture that is on its way to infinity."""
        places = {name: self.place(name) for name in self.traits.collapsing}
        beyond = (
            name for name, k in places.items() if k in self.free and etas[k].max() > _COLLAPSED
        )
        return next(beyond, None)

    def scores(self, theta: NDArray) -> NDArray:
        """Each row's gradient."""
        by_predictor = self.rows(self.etas(theta))[1]
        return np.hstack([self.bases[k] * by_predictor[k][:, None] for k in self.free])

    def by_row(self, etas: list[NDArray]) -> tuple[NDArray, list[NDArray]]:
        """The log-likelihood and its derivative in each predictor. The rows are the last axis."""
        shape = np.broadcast_shapes(*(eta.shape for eta in etas))
        etas = [eta[:1] if eta.ndim == 1 and np.all(eta == eta[0]) else eta for eta in etas]
        (first, *others), slopes = self.parameters(etas)
        with np.errstate(all="ignore"):
            try:
                value, *score = self.observed.score(
                    self.law(np.broadcast_to(first, shape), *others)
                )
            except ValueError:  # a trial step has left the parameters' domain
                return np.full(shape, -np.inf), [np.zeros(shape)] * len(etas)
            return self.weights * value, [
                s * (self.weights * slope) for s, slope in zip(score, slopes, strict=True)
            ]

    def rows(self, etas: list[NDArray]) -> tuple[float, list[NDArray]]:
        """The log-likelihood, and each row's derivative in each linear predictor."""
        values, scores = self.by_row(etas)
        with np.errstate(invalid="ignore"):
            total = float(values.sum())
        return -np.inf if np.isnan(total) else total, scores

    def information(self, theta: NDArray) -> NDArray:
        """Minus the Hessian. Rows are independent, so one difference serves a whole predictor."""
        etas, size = self.etas(theta), len(theta)
        result, curvatures = np.zeros((size, size)), dict[tuple[int, int], NDArray]()
        for k in self.free:
            step = _DIFFERENCE * self.units[k]
            below, above = (
                self.rows([eta + shift * (j == k) for j, eta in enumerate(etas)])[1]
                for shift in (-step, step)
            )
            curvatures |= {(j, k): (below[j] - above[j]) / (2 * step) for j in self.free}
        narrow_first = sorted(self.free, key=lambda k: self.bases[k].shape[1])
        for j, k in itertools.combinations_with_replacement(narrow_first, 2):
            block = (self.bases[j].T * (curvatures[j, k] + curvatures[k, j])) @ self.bases[k] / 2
            result[self.slices[j], self.slices[k]] = block
            result[self.slices[k], self.slices[j]] = block.T
        return (result + result.T) / 2 + self.penalty

    def expected_information(self, theta: NDArray) -> NDArray:
        """Fisher's information, for a law that has it in closed form."""
        etas = self.etas(theta)
        links = [LINKS[p.link][0](eta) for p, eta in zip(self.predictors, etas, strict=True)]
        law: Any = self.law(*(value for value, _ in links))
        rows = [basis.T * slope for basis, (_, slope) in zip(self.bases, links, strict=True)]
        fisher, free = law._fisher(), self.free
        return np.block(
            [[(rows[j] * self.weights * fisher[j][k]) @ rows[k].T for k in free] for j in free]
        )

    def evaluate(self, theta: NDArray) -> tuple[float, NDArray]:
        value, scores = self.rows(self.etas(theta))
        gradient = np.concatenate([self.bases[k].T @ scores[k] for k in self.free])
        pull = self.penalty @ theta
        return value - theta @ pull / 2, gradient - pull

    def stride(self, step: NDArray) -> float:
        """The most that it changes any row's linear predictor."""
        changes = (self.bases[k] @ step[self.slices[k]] / self.units[k] for k in self.free)
        return max(np.abs(change).max() for change in changes)

    def is_lost(self, theta: NDArray) -> bool:
        if self.traits.collapsing:
            return bool(self.collapsed(self.etas(theta)))
        return self.has_run_off(theta, _SHARP)

    def has_run_off(self, theta: NDArray, limit: float = np.log(10)) -> bool:
        """Whether the exceedance alone makes the scatter, so that the precision has no bound.

        The limit is the logarithm of about the ratio of their parts in the variance.
        """
        if self.traits.diverging or not (self.traits.exceedance and self.traits.precision):
            return False
        etas, precision = self.etas(theta), self.place(self.traits.precision)
        ratios = etas[precision] + 2 * np.minimum(etas[self.place(self.traits.exceedance)], 0)
        return precision in self.free and bool(ratios.min() > limit)
