"""The estimator's search, also where the features could fit every row exactly."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from pymc_xbx.design.family import Family
from pymc_xbx.design.likelihood import Likelihood, Predictor
from pymc_xbx.design.response import Observed
from pymc_xbx.design.roots import inverse_roots
from pymc_xbx.design.starts import mixture_splits
from pymc_xbx.ml import search
from pymc_xbx.ml.restricted import restrict
from pymc_xbx.sklearn.columns import Columns, independent

_FOLDS, _ROUNDS = 5, 2

Coefficients = dict[str, tuple[float, NDArray]]  # each parameter's intercept and slopes


@dataclass(frozen=True)
class Problem:
    family: Family
    links: dict[str, str]  # by parameter, in the law's order
    alpha: float
    max_iter: int

    def maximise(
        self, columns: dict[str, Columns], observed: Observed, held: dict[str, NDArray | float]
    ) -> tuple[Coefficients, search.Maximum]:
        return self._maximised(columns, observed, held)[:2]

    def with_forecast(
        self, columns: dict[str, Columns], observed: Observed
    ) -> tuple[Coefficients, search.Maximum, dict[str, Any] | None]:
        """Also what a forecast needs: the restricted estimates, and the errors of the mean's.

        A row's error is the length of its features, less the ``centre``, times the ``slopes``, plus
        the ``level``.
        """
        found, maximum, likelihood, free = self._maximised(columns, observed, {})
        if maximum.status not in ("converged", "boundary") or self.family.components > 1:
            return found, maximum, None
        rough = search.rough_start(likelihood, self.family)
        if (restriction := restrict(likelihood, maximum, rough, False, self.max_iter)) is None:
            return found, maximum, None
        inference, mean = restriction.inference(maximum.coefficients), free["mu"]
        # The errors of the other parameters largely offset what they cause in the mean's.
        information = restriction.surface.working.fitted(restriction.maximum.theta).information
        size = len(information)
        used = size - np.trace(np.linalg.solve(information, likelihood.penalty[:size, :size]))
        df = max(likelihood.sample_size - used, 3)
        root = likelihood.to_coefficients[:size, :size] @ inverse_roots(
            information * likelihood.weight_unit
        )
        # A normal law with the variance of the t law that an unknown scatter gives.
        centre, widening = inference.centre, np.log(df / (df - 2))
        if inference.widening is not None:
            centre = centre + inference.widening * widening / np.log(2)
        root *= np.exp(widening / 2)
        forecast = {"centre": mean.centre, "level": root[0], "slopes": mean.to_slopes @ root[1:]}
        return found, maximum, forecast | {"estimates": self._named(likelihood, free, centre)}

    def _named(
        self, likelihood: Likelihood, free: dict[str, Columns], values: NDArray
    ) -> Coefficients:
        places = dict(zip(self.links, likelihood.slices, strict=True))
        return {name: x.coefficients(values[places[name]]) for name, x in free.items()}

    def _maximised(
        self, columns: dict[str, Columns], observed: Observed, held: dict[str, NDArray | float]
    ) -> tuple[Coefficients, search.Maximum, Likelihood, dict[str, Columns]]:
        """A parameter has ``columns``, or a linear predictor that is ``held``, or is a constant."""
        assert observed.weights is not None
        none = np.empty((len(observed.y), 0))
        constant = independent(none, observed.weights, False)
        free = {name: columns.get(name, constant) for name in self.links if name not in held}
        predictors = [
            Predictor(name, link, free[name].design if name in free else none, held.get(name, 0.0))
            for name, link in self.links.items()
        ]
        penalty = self.alpha * linalg.block_diag(*(part.squares for part in free.values()))
        family = self.family
        likelihood = Likelihood(family.recorded, predictors, observed, family.traits, penalty)
        splits = mixture_splits(family, observed, predictors[0].design)
        maximum = search.maximise(likelihood, family, splits, self.max_iter)
        return self._named(likelihood, free, maximum.coefficients), maximum, likelihood, free

    def _slopes(
        self, x: NDArray, observed: Observed, others: Coefficients
    ) -> tuple[Coefficients, search.Maximum]:
        assert observed.weights is not None
        held: dict = {name: value for name, (value, _) in others.items() if name != "mu"}
        return self.maximise({"mu": independent(x, observed.weights, True)}, observed, held)

    def with_held_out_spread(
        self, x: NDArray, observed: Observed
    ) -> tuple[Coefficients, search.Maximum]:
        """Where ``mu`` can pass through every row, the precision has no maximum under any penalty.

        So the other parameters are constants that are fitted to cross-validated values of ``mu``.
        """
        others, eta = self.maximise({}, observed, {})[0], np.empty(len(x))
        folds = np.argsort(np.argsort(observed.y, kind="stable")) % _FOLDS
        for _ in range(_ROUNDS):
            for fold in np.unique(folds):
                training = np.flatnonzero(folds != fold)
                level, slopes = self._slopes(x[training], observed.take(training), others)[0]["mu"]
                eta[folds == fold] = level + x[folds == fold] @ slopes
            others, of_others = self.maximise({}, observed, {"mu": eta})
        of_mu, maximum = self._slopes(x, observed, others)
        if maximum.status == "converged":
            maximum = replace(maximum, status=of_others.status)
        return others | of_mu, maximum
