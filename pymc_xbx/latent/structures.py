"""The structures of a model's terms. They are plain data, which a result of `fit_ml` keeps."""

import dataclasses
import functools
import itertools
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from pymc_xbx.design.areas import Areas
from pymc_xbx.design.dependence import Dependence
from pymc_xbx.design.draws import SAMPLES
from pymc_xbx.design.population import triangular_root
from pymc_xbx.design.rows import Rows
from pymc_xbx.design.series import Series
from pymc_xbx.design.smooths import log_spectral_density
from pymc_xbx.design.variables import Variable
from pymc_xbx.latent.effect import Structure

_MOST_CORRELATION = 1 - 1e-6


class OfTerms(Structure):
    """A structure that also names its parameters and its effects, as a posterior does."""

    name: str

    @property
    @abstractmethod
    def variables(self) -> list[Variable]:
        """Its parameters, which have as many elements as there are free numbers."""

    @abstractmethod
    def on_links(self, free: NDArray) -> NDArray:
        """Their logarithms or Fisher's z, which are infinite or NaN on a boundary."""

    @abstractmethod
    def as_variables(self, free: NDArray, effects: NDArray) -> dict[str, tuple]:
        """Those of a posterior with one chain, from arrays by draw."""

    @abstractmethod
    def columns_of(self, terms: list, rows: Rows) -> tuple[NDArray, dict[str, NDArray]]:
        """Each row's level or -1, and by the label of each of these terms that it has, columns."""

    def with_spread(self, free: NDArray, place: int, value: float) -> NDArray:
        """With another value of the standard deviation that has this place among the parameters."""
        is_own = np.arange(len(free)) == place
        return np.where(
            is_own, value / np.exp(self.on_links(np.where(is_own, 1, free))[place]), free
        )

    @property
    def spreads(self) -> NDArray:
        """The places of the free numbers that scale effects. The likelihood is even in those."""
        return np.array([0])


@dataclass(frozen=True)
class TermNames:
    name: str
    label: str
    scale: str  # the name of its standard deviation
    dims: list[str]
    levels: list | None


@dataclass(frozen=True)
class Groups(OfTerms):
    """The effects of a grouping factor. Each group's are ``basis @ triangle @ u``.

    The free numbers are the entries of the triangle. The likelihood is even in its diagonal, so a
    variance of zero is an ordinary peak.
    """

    is_exchangeable = True
    name: str
    groups: list[str]
    terms: list[TermNames]
    effects: list[str]
    matrices: dict[str, list[int]]  # each correlation matrix, with the places of its effects
    basis: NDArray  # in which the columns have a size of 1, and are orthogonal if correlated

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.groups), len(self.effects)

    @functools.cached_property
    def joined(self) -> NDArray:
        """Whether each pair of effects may have a covariance."""
        joined = np.eye(len(self.effects), dtype=bool)
        for places in self.matrices.values():
            joined[np.ix_(places, places)] = True
        return joined

    @functools.cached_property
    def entries(self) -> tuple[NDArray, ...]:
        """The free ones of the triangle."""
        return np.nonzero(np.tril(self.joined))

    @property
    def spreads(self) -> NDArray:
        return np.flatnonzero(np.equal(*self.entries))

    def start(self, spread: float) -> NDArray:
        return spread * np.equal(*self.entries)

    def root(self, free: NDArray) -> NDArray:
        triangle = np.zeros((*free.shape[:-1], *self.basis.shape))
        rows, columns = self.entries
        triangle[..., rows, columns] = free
        return self.basis @ triangle

    def free_of(self, root: NDArray) -> NDArray:
        """From any root of the covariance."""
        standard = np.linalg.solve(self.basis, root)
        return triangular_root(standard @ standard.T * self.joined)[self.entries]

    def with_spread(self, free: NDArray, place: int, value: float) -> NDArray:
        root = np.column_stack([self.root(free), np.eye(len(self.effects))[place] * value * 1e-3])
        root[place] *= value / np.linalg.norm(root[place])
        return self.free_of(root)

    def _moments(self, free: NDArray) -> tuple[NDArray, NDArray]:
        """The standard deviations and the correlations. An effect with no spread has none."""
        root = self.root(free)
        scales = np.linalg.norm(root, axis=-1)
        standard, unit = root / np.where(scales > 0, scales, 1)[..., None], np.eye(self.shape[1])
        return scales, (standard @ standard.mT).clip(-1, 1) * (1 - unit) + unit

    @property
    def variables(self) -> list[Variable]:
        variables = [Variable(x.scale, x.scale, x.levels, logged=True) for x in self.terms]
        for name, places in self.matrices.items():
            pairs = itertools.combinations((self.effects[k] for k in places), 2)
            variables.append(Variable(name, name, list(map(", ".join, pairs)), is_correlation=True))
        return variables

    def on_links(self, free: NDArray) -> NDArray:
        scales, matrix = self._moments(free)
        known = np.where(np.outer(scales, scales) > 0, matrix, np.nan)
        known = np.where(np.abs(known) > 1 - 1e-12, np.sign(known), known)
        pairs = [x for places in self.matrices.values() for x in itertools.combinations(places, 2)]
        with np.errstate(divide="ignore"):
            return np.r_[np.log(scales), np.arctanh([known[pair] for pair in pairs])]

    def as_variables(self, free: NDArray, effects: NDArray) -> dict[str, tuple]:
        (scales, matrix), first = self._moments(free), 0
        variables: dict[str, tuple] = {}
        for term in self.terms:
            last = first + len(term.levels or [None])
            places, first = slice(first, last) if term.levels else first, last
            variables[term.label] = (*SAMPLES, *term.dims), effects[None, ..., places]
            variables[term.scale] = (*SAMPLES, *term.dims[1:]), scales[None, ..., places]
        for name, own in self.matrices.items():
            dims = *SAMPLES, f"{name}_row", f"{name}_column"
            variables[name] = dims, matrix[None, :, own][..., own]
        return variables

    def columns_of(self, terms: list, rows: Rows) -> tuple[NDArray, dict[str, NDArray]]:
        owners = np.array([x.label for x in self.terms for _ in x.levels or [None]])
        own = [term for term in terms if term.label in owners]
        index = own[0].factor.index(rows) if own else np.full(rows.size, -1)
        unit = np.eye(len(owners))
        return index, {x.label: x.matrix(rows) @ unit[owners == x.label] for x in own}


@dataclass(frozen=True)
class Curves(OfTerms):
    """The weights of a spline, which are independent. The free numbers are each curve's scale."""

    is_basis = True
    name: str
    label: str
    weights: tuple[int, int]  # the numbers of levels and of functions
    unit: float  # of the linear predictor
    dims: list[str]  # of the weights
    curves: list | None  # the levels, if each has its own parameters

    @property
    def shape(self) -> tuple[int, int]:
        return 1, self.weights[0] * self.weights[1]

    @property
    def spreads(self) -> NDArray:
        return np.arange(len(self.curves or [None]))

    def start(self, spread: float) -> NDArray:
        return np.full(len(self.spreads), spread)

    def _scales(self, free: NDArray) -> NDArray:
        """Of the weights, by level and function."""
        return self.unit * free[..., self.spreads, None] * np.ones(self.weights)

    def root(self, free: NDArray) -> NDArray:
        return self._scales(free).reshape(*free.shape[:-1], -1, 1) * np.eye(self.size)

    @property
    def variables(self) -> list[Variable]:
        return [Variable(f"{self.label}_sigma", f"{self.label}_sigma", self.curves, True)]

    def on_links(self, free: NDArray) -> NDArray:
        with np.errstate(divide="ignore"):
            return np.log(self.unit * np.abs(free[self.spreads]))

    def as_variables(self, free: NDArray, effects: NDArray) -> dict[str, tuple]:
        shape = 1, len(free), *self.weights[2 - len(self.dims) :]
        return {f"{self.label}_weights": ((*SAMPLES, *self.dims), effects.reshape(shape))}

    def columns_of(self, terms: list, rows: Rows) -> tuple[NDArray, dict[str, NDArray]]:
        return np.zeros(rows.size, int), {}  # a curve counts as a parameter


@dataclass(frozen=True)
class Waves(Curves):
    """The weights of the sine waves of an `hsgp()` term, whose scales follow a spectral density.

    The lengths are further free numbers, squashed into the range that the waves can tell apart.
    """

    covariance: str
    frequencies: NDArray  # by level, wave and input
    inputs: list | None  # their numbers, if each has its own length

    def start(self, spread: float) -> NDArray:
        return np.r_[
            super().start(spread), np.zeros(len(self.spreads) * len(self.inputs or [None]))
        ]

    def _lengths(self, free: NDArray) -> NDArray:
        """By curve and input."""
        lengths = free[..., len(self.spreads) :].reshape(*free.shape[:-1], len(self.spreads), -1)
        axes = (0, 1) if self.inputs else None
        low, high = (np.log(end(self.frequencies, axis=axes)) for end in (np.min, np.max))
        reach = (high - low) / 2 + 1
        return np.exp(reach * np.sin(lengths / reach) - (low + high) / 2 + 0.5)

    def _scales(self, free: NDArray) -> NDArray:
        lengths = self._lengths(free)[..., None, :]
        logs = log_spectral_density(self.covariance, self.frequencies, lengths, np)
        return super()._scales(free) * np.exp(logs / 2)

    @property
    def variables(self) -> list[Variable]:
        both = itertools.product(*filter(None, [self.curves, self.inputs]))
        levels = [", ".join(map(str, x)) for x in both] if self.curves or self.inputs else None
        return [
            *super().variables,
            Variable(f"{self.label}_ell", f"{self.label}_ell", levels, True),
        ]

    def on_links(self, free: NDArray) -> NDArray:
        lengths = np.where(free[self.spreads, None] == 0, np.nan, self._lengths(free))
        return np.r_[super().on_links(free), np.log(lengths).ravel()]


@dataclass(frozen=True)
class Dependent(OfTerms):
    """The effects of a series or a map. The free numbers are their scale, and an angle.

    The correlation is that angle's sine, or the square of that. So its limits are ordinary peaks.
    """

    of_precision = (1,)
    name: str
    label: str
    groups: list[str]
    dependence: Dependence
    unit: float  # of the linear predictor
    dims: list[str]
    names: list[str]  # of the scale and the correlation

    @property
    def shape(self) -> tuple[int, int]:
        return self.dependence.size, 1

    @property
    def effects(self) -> list[str]:
        return [self.label]

    def start(self, spread: float) -> NDArray:
        return np.array([spread, 0.6])

    def root(self, free: NDArray) -> NDArray:
        return self.unit * free[..., :1, None]

    def rho(self, free: NDArray) -> NDArray:
        """Over one step."""
        return _MOST_CORRELATION * np.sin(free[..., 1]) ** (1 if self.dependence.is_signed else 2)

    @property
    def level_law(self) -> Dependence:
        return self.dependence

    @property
    def variables(self) -> list[Variable]:
        (sigma, rho), is_signed = self.names, self.dependence.is_signed
        of_rho = Variable(rho, rho, is_correlation=is_signed, is_share=not is_signed)
        return [Variable(sigma, sigma, logged=True), of_rho]

    def on_links(self, free: NDArray) -> NDArray:
        rho = self.rho(free) ** (1 / self.dependence.step) if free[0] else np.nan
        with np.errstate(divide="ignore"):
            link = np.arctanh(rho) if self.dependence.is_signed else special.logit(rho)
            return np.array([np.log(self.unit * np.abs(free[0])), link])

    def as_variables(self, free: NDArray, effects: NDArray) -> dict[str, tuple]:
        values = self.unit * np.abs(free[:, 0]), self.rho(free) ** (1 / self.dependence.step)
        found = {name: (SAMPLES, x[None]) for name, x in zip(self.names, values, strict=True)}
        return {self.label: ((*SAMPLES, *self.dims), effects[None, ..., 0]), **found}

    def columns_of(self, terms: list, rows: Rows) -> tuple[NDArray, dict[str, NDArray]]:
        own = [term for term in terms if term.label == self.label]
        index = own[0].factor.index(rows) if own else np.full(rows.size, -1)
        return index, {term.label: term.matrix(rows) for term in own}


KINDS: dict[str, type] = {kind.__name__: kind for kind in (Groups, Curves, Waves, Dependent)}


def stored(structure: OfTerms) -> dict[str, Any]:
    return {"kind": type(structure).__name__} | dataclasses.asdict(structure)  # type: ignore[call-overload]


def restored(fields: dict[str, Any]) -> OfTerms:
    fields = dict(fields)
    if "terms" in fields:
        fields["terms"] = [TermNames(**term) for term in fields["terms"]]
    if own := fields.get("dependence"):
        fields["dependence"] = Series(**own) if "times" in own else Areas(**own)
    return KINDS[fields.pop("kind")](**fields)
