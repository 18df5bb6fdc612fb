"""What all mixtures of one law share: each quantity is an average of its components'."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from pymc_xbx.numerics import quantile
from pymc_xbx.numerics.quadrature.integrate import integrate
from pymc_xbx.stats.law import Law, by_chunk, check_probability

# Of a law and an argument, which broadcast. Like a law's private methods, it works on [0, 1].
Quantity = Callable[[Law, NDArray], NDArray]


def _mean(law: Law, _: NDArray) -> NDArray:
    return by_chunk(law._mean, *law._params)


class Mixed(Law):
    """``like`` is any of the components. The parameters are whatever names a mixture."""

    _TOLERANCE = 1e-6  # of Newton's last step, whose square is the error

    def __init__(self, like: Law, *params: NDArray) -> None:
        self.bounds, self._width, self.is_bounded = like.bounds, like._width, like.is_bounded
        self.recording = like.recording
        self._params, self.shape = params, np.broadcast_shapes(*(p.shape for p in params))

    @abstractmethod
    def _average(self, quantity: Quantity, log: bool, x: NDArray, *params: NDArray) -> NDArray:
        """For vectors. With ``log``, the quantity and its average are both logarithms."""

    def _expect(self, quantity: Quantity, log: bool, x: Any, *params: NDArray) -> NDArray:
        arrays = np.broadcast_arrays(x, *params)
        return self._average(quantity, log, *(a.ravel() for a in arrays)).reshape(arrays[0].shape)

    def _logpdf(self, x: NDArray, *params: NDArray) -> NDArray:
        return self._expect(lambda law, x: law._logpdf(x, *law._params), True, x, *params)

    def _logcell(self, low: Any, high: Any, *params: NDArray) -> NDArray:
        """A quantity takes one argument, so the two ends travel as one complex number."""

        def of_cell(law: Law, ends: NDArray) -> NDArray:
            return law._logcell(ends.real, ends.imag, *law._params)

        return self._expect(of_cell, True, low + 1j * np.asarray(high), *params)

    def _log_ordinary(self, x: NDArray, *params: NDArray) -> NDArray:
        return self._expect(lambda law, x: law._log_ordinary(x, *law._params), True, x, *params)

    def _log_structural(self, end: int, *params: NDArray) -> NDArray:
        def chance(law: Law, _: NDArray) -> NDArray:
            return law._log_structural(end, *law._params) + np.zeros(law.shape)

        return self._expect(chance, True, 0.0, *params)

    def _logtail(self, above: bool, x: NDArray, *params: NDArray) -> NDArray:
        tail = self._expect(lambda law, x: law._logtail(above, x, *law._params), True, x, *params)
        return np.asarray(np.minimum(tail, 0))

    def _mean(self, *params: NDArray) -> NDArray:
        return self._expect(_mean, False, 0.0, *params)

    def _var(self, *params: NDArray) -> NDArray:
        def square(law: Law, mean: NDArray) -> NDArray:
            return by_chunk(law._var, *law._params) + (_mean(law, mean) - mean) ** 2

        return self._expect(square, False, self._mean(*params), *params)

    def var_of_means(self) -> NDArray:
        """The part of the variance that lies between the components."""

        def square(law: Law, mean: NDArray) -> NDArray:
            return (_mean(law, mean) - mean) ** 2

        mean = self._expect(_mean, False, 0.0, *self._params)
        return self._width**2 * self._expect(square, False, mean, *self._params)

    def _uncensored(self, *params: NDArray) -> tuple[NDArray, NDArray]:
        def square(law: Law, mean: NDArray) -> NDArray:
            centre, spread = law._uncensored(*law._params)
            return spread + (centre - mean) ** 2

        mean = self._expect(lambda law, _: law._uncensored(*law._params)[0], False, 0.0, *params)
        return mean, self._expect(square, False, mean, *params)

    def _guess(self, above: bool, target: NDArray, params: list[NDArray]) -> NDArray:
        return np.clip(self._mean(*params), 0.01, 0.99)

    def _line(self, *params: NDArray) -> tuple[NDArray, NDArray]:
        """A centre and a unit for a law on the whole line, whose components are normal."""

        def moment(k: int) -> NDArray:  # bounded, so that heavy tails do no harm
            return self._expect(
                lambda law, _: np.arcsinh(law._uncensored(*law._params)[k]), False, 0.0, *params
            )

        return np.sinh(moment(0)), np.sqrt(np.sinh(moment(1)))

    def _ppf_on_line(self, q: NDArray, *params: NDArray) -> NDArray:
        x = np.where(q == 0, -np.inf, np.where(q == 1, np.inf, np.nan))
        for above in (False, True):
            rows = np.flatnonzero((q < 1) & (q > 0.5) if above else (q > 0) & (q <= 0.5))
            x[rows] = self._solve_on_line(above, q[rows], [p[rows] for p in params])
        return x

    def _solve_on_line(self, above: bool, q: NDArray, params: list[NDArray]) -> NDArray:
        (centre, unit), target = self._line(*params), np.log(1 - q if above else q)

        def residual(t: NDArray, i: NDArray) -> tuple[NDArray, NDArray]:
            own, logit = [p[i] for p in params], special.logit(t)
            x = centre[i] + unit[i] * np.sinh(logit)
            tail = self._logtail(above, x, *own)
            stretch = unit[i] * np.cosh(logit) / (t * (1 - t))
            gap = target[i] - tail if above else tail - target[i]
            return gap, np.exp(self._logpdf(x, *own) - tail) * stretch

        guess = special.expit(np.arcsinh(special.ndtri(q)))
        t = quantile.solve(residual, guess, self._TOLERANCE, (-25.0, 25.0))
        return centre + unit * np.sinh(special.logit(t))

    def ppf(self, q: ArrayLike) -> NDArray:
        if self.is_bounded:
            return super().ppf(q)
        return by_chunk(self._ppf_on_line, check_probability("q", q), *self._params)[()]

    def _crps(self, x: NDArray, *params: NDArray) -> NDArray:
        if self.is_bounded:
            return super()._crps(x, *params)
        centre, unit = self._line(*params)
        unit, ends = unit + np.abs(x - centre), (np.zeros(len(x)), np.ones(len(x)))

        def side(above: bool) -> NDArray:
            def square(t: NDArray, i: NDArray) -> NDArray:
                t = np.minimum(t, 1 - 1e-6)
                away = (1 if above else -1) * unit[i] * t / (1 - t)
                tail = self._logtail(above, x[i] + away, *(p[i] for p in params))
                return np.exp(2 * tail) * unit[i] / (1 - t) ** 2

            return integrate(square, *ends)

        return side(False) + side(True)
