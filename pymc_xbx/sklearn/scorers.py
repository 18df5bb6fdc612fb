"""Scorers of the whole predicted law, to pass as ``scoring=``. Higher is better."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import MetadataRequest

from pymc_xbx.sklearn.regressor import XBXRegressor, checked_weights
from pymc_xbx.stats.law import Law


def _law_and_responses(
    estimator: BaseEstimator, features: ArrayLike, y: ArrayLike
) -> tuple[Law, NDArray]:
    """Pipelines and searches pass on `predict`, but no method of ours."""
    while not isinstance(estimator, XBXRegressor):
        if isinstance(estimator, Pipeline):
            features = estimator[:-1].transform(features) if len(estimator) > 1 else features
            estimator = estimator[-1]
        elif hasattr(estimator, "best_estimator_"):
            estimator = estimator.best_estimator_
        else:
            raise TypeError(
                "This scorer takes an XBXRegressor, or a pipeline or a fitted search that ends in "
                f"one, not {type(estimator).__name__}."
            )
    return estimator._recorded(features, y)


def _average(values: NDArray, sample_weight: ArrayLike | None) -> float:
    weights = checked_weights(sample_weight, len(values))
    return float(np.average(values[weights > 0], weights=weights[weights > 0]))


def _taking_weights(scorer: Callable[..., float]) -> Callable[..., float]:
    """With what scikit-learn asks of a scorer before it passes weights, routed or not."""

    def request() -> MetadataRequest:
        found = MetadataRequest(owner=scorer.__name__)
        found.score.add_request(param="sample_weight", alias=True)
        return found

    vars(scorer).update(get_metadata_routing=request, _accept_sample_weight=lambda: True)
    return scorer


@_taking_weights
def neg_crps(
    estimator: BaseEstimator,
    X: ArrayLike,  # noqa: N803
    y: ArrayLike,
    sample_weight: ArrayLike | None = None,
) -> float:
    """Minus the mean continuous ranked probability score, in the units of the response."""
    law, responses = _law_and_responses(estimator, X, y)
    return -_average(law.crps(responses), sample_weight)


@_taking_weights
def log_score(
    estimator: BaseEstimator,
    X: ArrayLike,  # noqa: N803
    y: ArrayLike,
    sample_weight: ArrayLike | None = None,
) -> float:
    """The mean log-density, or log-probability of a bound or a record.

    It ranks only estimators with the same bounds, and the same step or classes.
    """
    law, responses = _law_and_responses(estimator, X, y)
    return _average(law.logpdf(responses), sample_weight)
