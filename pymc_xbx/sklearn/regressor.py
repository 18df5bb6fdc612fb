"""The engine of ``fit_ml`` behind scikit-learn's interface."""

import copy
import warnings
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted, validate_data

from pymc_xbx.adapter import registry
from pymc_xbx.design.family import Family
from pymc_xbx.design.likelihood import inverse_link
from pymc_xbx.design.response import Observed
from pymc_xbx.families.definition import Definition
from pymc_xbx.inputs import coarseness, responses
from pymc_xbx.numerics.bounds import UNIT, Bounds
from pymc_xbx.sklearn.columns import independent, merged
from pymc_xbx.sklearn.search import Problem
from pymc_xbx.stats.averaged import Averaged, Shift
from pymc_xbx.stats.law import REAL, Law

FORMAT = 2  # format 1 has no errors of the estimates
_CALL = "XBXRegressor("
_FAR = 69.0  # a logarithm of the precision, beyond which the law no longer changes
_OF_FAMILY = ("bounds", "step", "classes", "heaps", "spike", "exact")
_OF_SOME_FAMILIES = {"inflated": None, "components": 1, "quadrature": None}  # with their defaults
_TROUBLE = {
    "separation": "Some coefficients run off to infinity, as when a feature predicts a bound "
    "perfectly. The predictions are then too sure. {}, or drop that feature.",
    "not converged": "The search did not converge. {}, raise max_iter, or use fewer features or "
    "components.",
}


def checked_weights(given: ArrayLike | None, rows: int) -> NDArray:
    weights = np.asarray(1.0 if given is None else given, dtype=float)
    if weights.shape not in ((), (rows,)):
        raise ValueError(f"sample_weight must have the shape ({rows},), not {weights.shape}.")
    if not (np.isfinite(weights).all() and np.all(weights >= 0) and weights.any()):
        raise ValueError("sample_weight must be finite, never negative, and not all zero.")
    return np.broadcast_to(weights, rows)


def _definition(options: Mapping[str, Any]) -> Definition:
    given = {name: options[name] for name in _OF_FAMILY}
    given |= {name: options[name] for name, x in _OF_SOME_FAMILIES.items() if options[name] != x}
    return registry.family(options["family"], **given).definition


def _precision(family: Family) -> str:
    return str(family.traits.precision or family.traits.deviation)


def _links(definition: Definition, of_mu: str) -> dict[str, str]:
    others = {name: "identity" if x == REAL else "log" for name, x in definition.domains.items()}
    return others | {"mu": of_mu}


def _observed(family: Family, y: ArrayLike) -> NDArray:
    values = responses.observed_of("y", {"value": y}, family, _CALL).y
    if count := np.isnan(values).sum():
        raise ValueError(f"y is missing (NaN) in {count} rows. Drop those rows.")
    return values


class XBXRegressor(RegressorMixin, BaseEstimator):
    """Regression for a bounded response with values on its bounds, by maximum likelihood.

    Parameters
    ----------
    bounds : tuple of float
        The ends of the response's scale. They are never inferred from the data.
    alpha : float
        A ridge penalty: `alpha / 2` times the sum of all squared slopes is taken from the
        log-likelihood. That is `1 / C` in `LogisticRegression`. Standardise the features first.
    precision_features : "all" or list, optional
        The features that the precision depends on: their names, positions, or a mask. The default
        is a constant precision. For the tobit, they act on its standard deviation.
    family : {"xbx", "xb", "tobit", "hurdle_beta", "ordered_beta"}
        The law. Its other parameters are constants.
    link : {"logit", "probit", "cloglog"}, optional
        That of `mu`. The default is the family's.
    step, classes, heaps, spike, exact, inflated, components, quadrature
        As for `pymc_xbx.family`.
    max_iter : int
        The most Newton steps to take from each starting point.

    Attributes
    ----------
    intercept_, coef_ : float, ndarray
        The coefficients of `mu`, on the scale of its link. Of the many that fit collinear features
        equally, these are the smallest.
    precision_intercept_, precision_coef_ : float, ndarray
        Those of the logarithm of the precision, with a zero for each feature that it does not use.
    constants_ : dict
        The other parameters, such as `nu`.
    step_ : float or None
        The step of the response: the one given, or that of a coarse grid that it lies on.
    status_ : str
        How the search ended, as in `MLFit`.
    n_iter_ : int
        Its number of steps.
    """

    def __init__(
        self,
        bounds: Bounds = UNIT,
        *,
        alpha: float = 0.0,
        precision_features: str | ArrayLike | None = None,
        family: str = "xbx",
        link: str | None = None,
        step: float | None = None,
        classes: Mapping[Any, tuple[float, float]] | None = None,
        heaps: Sequence[float] | None = None,
        spike: float | None = None,
        exact: bool = False,
        inflated: str | None = None,
        components: int = 1,
        quadrature: int | None = None,
        max_iter: int = 200,
    ) -> None:
        self.bounds, self.alpha, self.precision_features = bounds, alpha, precision_features
        self.family, self.link, self.max_iter = family, link, max_iter
        self.step, self.classes, self.heaps, self.spike = step, classes, heaps, spike
        self.exact, self.inflated = exact, inflated
        self.components, self.quadrature = components, quadrature

    def _checked_options(self) -> dict[str, Any]:
        options = copy.deepcopy(self.get_params())
        if not (isinstance(self.alpha, Real) and 0 <= self.alpha < np.inf):
            raise ValueError(f"alpha must be zero or a positive number, not {self.alpha!r}.")
        if not (isinstance(self.max_iter, Integral) and self.max_iter > 0):
            raise ValueError(f"max_iter must be a positive whole number, not {self.max_iter!r}.")
        links = _definition(options).links["mu"]
        if self.link not in (None, *links):
            raise ValueError(f"link must be one of {links} for this family, not {self.link!r}.")
        return options | {"link": self.link or links[0]}

    def _precision_columns(self) -> NDArray:
        chosen, every = self.precision_features, np.arange(self.n_features_in_)
        if chosen is None or (isinstance(chosen, str) and chosen == "all"):
            return every[: 0 if chosen is None else None]
        given, names = np.atleast_1d(chosen), list(getattr(self, "feature_names_in_", ()))
        if given.dtype.kind in "OU" and set(given) <= set(names):
            return np.unique([names.index(name) for name in given]).astype(int)
        is_mask = given.dtype.kind == "b" and given.shape == every.shape
        is_places = given.dtype.kind in "iu" and np.all(
            (given >= -len(every)) & (given < len(every))
        )
        if is_mask or is_places or not given.size:
            return np.unique(every[given]) if given.size else every[:0]
        known = f"names among {names}" if names else "names, if X is a frame (see set_output)"
        raise ValueError(
            f'precision_features must be "all", a mask or positions of the {len(every)} features, '
            f"or {known}. It is {chosen!r}."
        )

    def fit(
        self,
        X: ArrayLike,  # noqa: N803
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
    ) -> "XBXRegressor":
        """Fit to a numeric matrix or frame. A weight counts as so many copies of its row."""
        options = self._checked_options()
        definition = _definition(options)
        family = definition.for_design()
        x, y = validate_data(self, X, y, dtype=np.float64, ensure_min_samples=2)
        weights, response = checked_weights(sample_weight, len(x)), _observed(family, y)
        if not weights.all():
            x, response, weights = (array[weights > 0] for array in (x, response, weights))
        responses.check_informative("y", response, definition.bounds)
        if family.recording is None and not self.exact:
            notice = responses.squeeze_notice("y", response, definition.bounds)
            step, observed = None, Observed(response, weights)
            if notice is None:
                step, notice = coarseness.examine("y", observed, definition.bounds, _CALL, True)
            if notice is not None:
                warnings.warn(notice, UserWarning, stacklevel=2)
            if step is not None:
                options["step"] = step
                definition = _definition(options)
                family = definition.for_design()
                response = _observed(family, response)
        if family.components == 1:  # a mixture's starts rank the rows as they came
            x, response, weights = merged(x, response, weights)

        chosen, precision = self._precision_columns(), _precision(family)
        columns = {"mu": independent(x, weights, self.alpha > 0)}
        is_shared = len(chosen) == x.shape[1]
        columns[precision] = (
            columns["mu"] if is_shared else independent(x[:, chosen], weights, self.alpha > 0)
        )
        links, observed = _links(definition, options["link"]), Observed(response, weights)
        problem = Problem(family, links, self.alpha, self.max_iter)
        estimates, maximum, self._forecast = problem.with_forecast(columns, observed)
        if maximum.status in _TROUBLE and self.alpha > 0 and family.components == 1:
            estimates, maximum = problem.with_held_out_spread(x, observed)
            chosen = chosen[:0]
        if maximum.status in _TROUBLE:
            way_out = "Raise alpha" if self.alpha else "Pass alpha > 0"
            flaw = f" Here {maximum.flaw}." * maximum.is_flawed
            message = _TROUBLE[maximum.status].format(way_out) + flaw
            warnings.warn(message, ConvergenceWarning, stacklevel=2)

        self.intercept_, self.coef_ = estimates.pop("mu")
        self.precision_coef_ = np.zeros(x.shape[1])
        self.precision_intercept_, self.precision_coef_[chosen] = estimates.pop(precision)
        self.constants_ = {
            name: float(inverse_link(links[name], value)[0])
            for name, (value, _) in estimates.items()
        }
        self._precision_columns_used = chosen
        self.step_ = options["step"]
        self.status_, self.n_iter_, self._options = maximum.status, maximum.steps, options
        return self

    def _parameters(self, features: ArrayLike) -> tuple[Family, list[NDArray]]:
        check_is_fitted(self, "coef_")
        x = validate_data(self, features, dtype=np.float64, reset=False)
        definition = _definition(self._options)
        family, link = definition.for_design(), self._options["link"]
        values = {name: np.asarray(value) for name, value in self.constants_.items()}
        values["mu"] = inverse_link(link, x @ self.coef_ + self.intercept_)[0]
        log_precision = x @ self.precision_coef_ + self.precision_intercept_
        values[_precision(family)] = np.exp(np.clip(log_precision, -_FAR, _FAR))
        return family, [values[name] for name in definition.domains]

    def _with_errors(self, features: ArrayLike) -> Law:
        """The law of a new response, which allows for the errors of the estimates."""
        check_is_fitted(self, "coef_")
        if (forecast := self._forecast) is None:
            return self.predict_law(features)
        x = validate_data(self, features, dtype=np.float64, reset=False)
        definition = _definition(self._options)
        family, links = definition.for_design(), _links(definition, self._options["link"])
        read = {"mu": x, _precision(family): x[:, self._precision_columns_used]}
        etas = {
            name: level + read.get(name, x[:, :0]) @ slopes
            for name, (level, slopes) in forecast["estimates"].items()
        }
        eta, *others = (etas[name] for name in definition.domains)
        pairs = zip([*links.values()][1:], others, strict=True)
        values = [inverse_link(link, np.clip(own, -_FAR, _FAR))[0] for link, own in pairs]
        make = family.underlying if family.has_codes else family.recorded
        errors = np.linalg.norm(
            (x - forecast["centre"]) @ forecast["slopes"] + forecast["level"], axis=1
        )
        return Averaged(
            lambda eta, *rest: make(inverse_link(links["mu"], eta)[0], *rest),
            [eta, *values],
            [Shift(0, "Normal", errors, np.zeros(()))],
        )

    def _recorded(self, features: ArrayLike, y: ArrayLike) -> tuple[Law, NDArray]:
        """The law of the records, with these responses on its scale."""
        family, parameters = self._parameters(features)
        given = np.asarray(y)
        if given.shape not in (parameters[0].shape, (len(parameters[0]), 1)):
            raise ValueError(f"y has the shape {given.shape}, but X has {len(parameters[0])} rows.")
        return family.recorded(*parameters), _observed(family, given)

    def predict_law(self, X: ArrayLike) -> Law:  # noqa: N803
        """The law of each row, with the methods of `pymc_xbx.stats.XBX`.

        With `classes` it is that of the underlying response, as codes are only labels.
        """
        family, parameters = self._parameters(X)
        return (family.underlying if family.has_codes else family.recorded)(*parameters)

    def predict(self, X: ArrayLike) -> NDArray:  # noqa: N803
        """The expected response."""
        return self.predict_law(X).mean()

    def predict_quantiles(self, X: ArrayLike, q: ArrayLike) -> NDArray:  # noqa: N803
        """The quantile of each row at one probability, or a column for each of several."""
        return np.moveaxis(self.predict_law(X).ppf(np.asarray(q, dtype=float)[..., None]), -1, 0)

    def predict_interval(self, X: ArrayLike, confidence: float = 0.9) -> NDArray:  # noqa: N803
        """In two columns, the equal-tailed interval that holds a new response so often.

        It allows for the errors of the estimates, which the other methods take as known.
        """
        return np.column_stack(self._with_errors(X).interval(float(confidence)))

    def predict_masses(self, X: ArrayLike) -> NDArray:  # noqa: N803
        """In two columns, the probabilities of the lower and the upper bound, or end classes."""
        family, parameters = self._parameters(X)
        law = family.recorded(*parameters)
        return np.column_stack([law.mass_lower(), law.mass_upper()])

    def score(
        self,
        X: ArrayLike,  # noqa: N803
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
    ) -> float:
        """The R-squared of `predict`. `neg_crps` and `log_score` judge the whole law."""
        check_is_fitted(self, "coef_")
        if self._options["classes"] is not None:
            raise ValueError(
                "The codes of classes are labels, and have no R-squared. Pass "
                "scoring=pymc_xbx.sklearn.log_score, or neg_crps."
            )
        return float(super().score(X, y, sample_weight))

    def __getstate__(self) -> dict[str, Any]:
        """Plain data, which no version of scikit-learn has a part in."""
        return vars(self) | {"_format": FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        is_old = state["_format"] == 1 and "coef_" in state
        self.__dict__.update(state | {"_forecast": None} if is_old else state)
        if self.__dict__.pop("_format") > FORMAT:
            raise ValueError(
                "This estimator was saved by a newer pymc-xbx. Upgrade the package to use it."
            )
