"""The estimator's search, also where the features could fit every row exactly."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from pymc_xbx.design.family import Family
from pymc_xbx.design.likelihood import Likelihood, Predictor
from pymc_xbx.design.response import Observed
from pymc_xbx.design.starts import mixture_splits
from pymc_xbx.ml import search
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
        places = dict(zip(self.links, likelihood.slices, strict=True))
        found = {
            name: x.coefficients(maximum.coefficients[places[name]]) for name, x in free.items()
        }
        return found, maximum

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
