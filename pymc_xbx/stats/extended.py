"""The XBX and XB laws."""

from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from pymc_xbx.numerics import moments
from pymc_xbx.numerics.bounds import UNIT, Bounds
from pymc_xbx.numerics.kernels import Kernel, Scores, check_order, log_cell, log_density
from pymc_xbx.stats import rounded
from pymc_xbx.stats.law import NONNEGATIVE, POSITIVE, PROBABILITY, Law

# The tiles of rounded moments end at logits of 3, 9 and 21, and at whole numbers in the logarithms.
_LOGIT_UNIT, _LEAST_LOG_PHI = 3.0, -2.0


class _Extended(Law):
    _order: int | None

    def _logpdf(self, x: NDArray, *params: NDArray) -> NDArray:
        return log_density(self._order, x, *params)

    def _logtail(self, above: bool, x: NDArray, *params: NDArray) -> NDArray:
        return Kernel("logsf" if above else "logcdf", self._order)(x, *params)

    def _score(self, x: NDArray, *params: NDArray) -> tuple[NDArray, ...]:
        return tuple(Scores(False, self._order).with_gradient(x, 0.0, *params))

    def _cell_score(self, low: NDArray, high: NDArray, *params: NDArray) -> tuple[NDArray, ...]:
        return tuple(Scores(True, self._order).with_gradient(low, high, *params))

    def _logcell(self, low: ArrayLike, high: ArrayLike, *params: NDArray) -> NDArray:
        return log_cell(self._order, low, high, *params)

    def _exceedance(self, rng: np.random.Generator, scale: NDArray) -> NDArray:
        return rng.exponential(scale)

    def _draw(self, rng: np.random.Generator, *params: NDArray) -> NDArray:
        mu, phi, scale = params
        z = rng.beta(mu * phi, (1 - mu) * phi)
        return z + self._exceedance(rng, scale) * (2 * z - 1)

    def _uncensored(self, *params: NDArray) -> tuple[NDArray, NDArray]:
        mu, phi, scale = params
        return moments.uncensored(mu, phi, scale, self._order)

    def _rounded(self, power: int, steps: int, *params: NDArray) -> NDArray:
        (mu, phi, nu), has_exceedance = params, bool(params[2].any())
        small = 0.1 / max(steps, 30)  # an exceedance well below the first step changes little

        def parameters(lean: NDArray, phi: NDArray, nu: NDArray) -> tuple[NDArray, ...]:
            mu = special.expit(_LOGIT_UNIT * (1 - 2**lean))
            return mu, np.exp(phi + _LEAST_LOG_PHI), small * np.expm1(nu)

        name, shape = (self._order, has_exceedance), (3, 10, 14 if has_exceedance else 1)
        like = XBX(0.5, 1, 0, quadrature=self._order)  # a table outlives this law and its arrays
        chart = rounded.Chart(name, shape, parameters, like._logtail)
        with np.errstate(divide="ignore"):
            logit = np.log((1 - mu) / mu)
            lean = np.copysign(np.log2(1 + np.abs(logit) / _LOGIT_UNIT), logit)
        return rounded.tabled(
            power, steps, chart, (lean, np.log(phi) - _LEAST_LOG_PHI, np.log1p(nu / small)), params
        )

    def _overshoot(self, bound: int, power: int, *params: NDArray) -> NDArray:
        mu, phi, scale = params
        return moments.overshoot(bound, power, mu, phi, scale, self._order)


class XBX(_Extended):
    """The extended-support beta mixture, on arrays that broadcast.

    Parameters
    ----------
    mu : array_like
        Mean of the underlying beta variable, strictly between 0 and 1.
    phi : array_like
        Its precision, positive.
    nu : array_like
        Mean of the exponential exceedance. Zero gives the beta distribution.
    bounds : tuple of float
        The interval of the response.
    quadrature : int, optional
        Average over this many Gauss-Laguerre nodes in place of the exact integral.
        Random draws do not use the rule.

    Examples
    --------
    >>> law = XBX(0.8, 5, 0.3)
    >>> print(f"{law.mean():.4f} {law.mass_upper():.4f}")
    0.8690 0.4499
    """

    domains: ClassVar = {"mu": PROBABILITY, "phi": POSITIVE, "nu": NONNEGATIVE}

    def __init__(
        self,
        mu: ArrayLike,
        phi: ArrayLike,
        nu: ArrayLike,
        *,
        bounds: Bounds = UNIT,
        quadrature: int | None = None,
    ) -> None:
        super().__init__(mu, phi, nu, bounds=bounds)
        self._order = check_order(quadrature)


class XB(_Extended):
    """The extended-support beta law with a given exceedance, on arrays that broadcast.

    Parameters
    ----------
    mu : array_like
        Mean of the underlying beta variable, strictly between 0 and 1.
    phi : array_like
        Its precision, positive.
    u : array_like
        The exceedance. Zero gives the beta distribution.
    bounds : tuple of float
        The interval of the response.
    """

    domains: ClassVar = {"mu": PROBABILITY, "phi": POSITIVE, "u": NONNEGATIVE}
    _order = 1

    def __init__(
        self, mu: ArrayLike, phi: ArrayLike, u: ArrayLike, *, bounds: Bounds = UNIT
    ) -> None:
        super().__init__(mu, phi, u, bounds=bounds)

    def _exceedance(self, rng: np.random.Generator, scale: NDArray) -> NDArray:
        return scale
