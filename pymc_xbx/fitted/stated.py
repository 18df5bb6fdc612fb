"""Parameter values that the user states, in the form of a posterior with one draw."""

import itertools
from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from pymc_xbx.design.draws import SAMPLES
from pymc_xbx.design.groupings import Correlation
from pymc_xbx.design.model import Spec
from pymc_xbx.design.parameters import Constant
from pymc_xbx.design.terms import Axis, GroupSpecific
from pymc_xbx.fitted import record
from pymc_xbx.stats.law import NONNEGATIVE, POSITIVE, REAL, check_parameter
from pymc_xbx.stats.shapes import SHAPES


class _Given:
    """The stated values, each of which is taken once. What is lacking is noted."""

    def __init__(self, values: Mapping[str, object]) -> None:
        self.left, self.missing, self.wanted = dict(values), list[str](), list[str]()

    def _numbers(self, name: str, shape: tuple[int, ...], domain: str, meaning: str) -> NDArray:
        value = self.left.pop(name)
        try:
            array = np.asarray(value, dtype=float)
        except (TypeError, ValueError):
            array = np.empty(0)
        if np.squeeze(array).shape != tuple(n for n in shape if n > 1):
            raise ValueError(f"'{name}' takes {meaning}, not {value!r}.")
        return check_parameter(name, array.reshape(shape), domain)

    def take(self, names: tuple[str, ...], levels: list | None, domain: str = REAL) -> NDArray:
        """A number for each level: from a list, a dict, or entries such as ``arm[b]``."""
        name = next((x for x in names if any(_is_of(x, key) for key in self.left)), names[0])
        labels = [name] if levels is None else [f"{name}[{level}]" for level in levels]
        self.wanted += labels
        if levels is not None and isinstance(self.left.get(name), Mapping | pd.Series):
            by_level = self.left.pop(name).items()  # type: ignore[attr-defined]
            self.left |= {f"{name}[{level}]": x for level, x in by_level}
        elif levels is not None and name in self.left:
            return self._numbers(name, (len(levels),), domain, f"a number for each of {levels}")
        self.missing += [label for label in labels if label not in self.left]
        return np.array(
            [self._numbers(x, (), domain, "one number") if x in self.left else 0 for x in labels]
        )

    def correlations(self, grouping: Correlation) -> NDArray:
        name, size, effects = grouping.label, len(grouping.effects), grouping.effects
        if isinstance(table := self.left.get(name), pd.DataFrame):
            self.left[name] = table.reindex(index=effects, columns=effects)
        if name in self.left and np.ndim(np.asarray(self.left[name], dtype=object)) == 2:
            matrix = self._numbers(name, (size, size), REAL, f"a matrix over {effects}")
        else:
            pairs, matrix = [", ".join(x) for x in itertools.combinations(effects, 2)], np.eye(size)
            above = np.triu_indices(size, 1)
            matrix[above] = matrix.T[above] = self.take((name,), pairs)
        is_standard = np.allclose(matrix, matrix.T) and np.allclose(np.diag(matrix), 1)
        if not is_standard or np.linalg.eigvalsh(matrix).min() < -1e-9:
            raise ValueError(
                f"'{name}' must be a correlation matrix over {effects}: symmetric, with ones on "
                f"its diagonal and no negative eigenvalue. It is {matrix.tolist()}."
            )
        return matrix


def _is_of(name: str, key: object) -> bool:
    return key == name or (isinstance(key, str) and key.startswith(f"{name}["))


def _levels(axis: Axis) -> list | None:
    return list(axis.labels) if axis.name else None


def _shaped(values: NDArray, axes: tuple[Axis, ...]) -> tuple:
    named = [axis for axis in axes if axis.name]
    shape = [len(axis.labels) for axis in named]
    return (*SAMPLES, *(axis.name for axis in named)), values.reshape(1, 1, *shape)


def _of_population(given: _Given, term: GroupSpecific) -> dict[str, tuple]:
    """Its own effects are never used, as every group is new."""
    variables = {term.label: _shaped(np.zeros((term.factor.size, term.product.width)), term.axes)}
    shape = SHAPES[term.prior.name]
    domains = {shape.location: REAL, shape.scale: NONNEGATIVE, "rho": REAL}
    for argument, name in term.prior.variables.items():
        values = given.take((name,), _levels(term.axes[1]), domains.get(argument, POSITIVE))
        if argument == "rho" and term.dependence:
            least = -1 if term.dependence.is_signed else 0
            if not (least <= values[0] < 1 and values[0] > -1):
                raise ValueError(f"'{name}' must lie between {least} and 1, not {values[0]:g}.")
        variables[name] = _shaped(values, term.axes[1:])
    return variables


def as_posterior(spec: Spec, values: Mapping[str, object]) -> xr.Dataset:
    """The names are those in a fit, or in the ``params`` of `fit_ml`."""
    given, variables = _Given(values), {}
    for parameter, domain in zip(spec.parameters.values(), spec.family.domains, strict=True):
        if not isinstance(parameter, Constant):
            for term in parameter.coefficients:
                numbers = given.take((term.label, term.name), _levels(term.axis))
                variables[term.label] = _shaped(numbers, term.axes)
            for smooth in parameter.smooths:
                count = len(smooth.axes[0].labels) * len(smooth.axes[1].labels)
                numbers = given.take((smooth.variable,), [*range(count)])
                variables[smooth.variable] = _shaped(numbers, smooth.axes)
            for group in parameter.groups:
                variables |= _of_population(given, group)
        elif parameter.fixed is None:
            variables[parameter.label] = _shaped(given.take((parameter.label,), None, domain), ())
        elif (value := given.left.pop(parameter.label, parameter.fixed)) != parameter.fixed:
            raise ValueError(
                f"The model fixes '{parameter.label}' at {parameter.fixed:g}, not {value}. Leave "
                "it out here, or out of the model's priors."
            )
    for grouping in spec.correlations:
        variables[grouping.label] = _shaped(given.correlations(grouping), grouping.axes)
    faults = [f"There is no value for {given.missing}."] * bool(given.missing)
    faults += [f"The model has no parameter {list(given.left)}."] * bool(given.left)
    if faults:
        raise ValueError(f"{' '.join(faults)} State each of {given.wanted}.")
    return xr.Dataset(variables, {"chain": [0], "draw": [0]}, record.stamp(spec))
