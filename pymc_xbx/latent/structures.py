"""The structures of a model's terms. They are plain data, which a result of `fit_ml` keeps."""

import dataclasses
import functools
import itertools
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_xbx.design.population import triangular_root
from pymc_xbx.design.rows import Rows
from pymc_xbx.design.smooths import log_spectral_density
from pymc_xbx.design.terms import SAMPLES
from pymc_xbx.design.variables import Variable
from pymc_xbx.latent.effect import Structure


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

    @abstractmethod
    def with_spread(self, free: NDArray, place: int, value: float) -> NDArray:
        """With another value of the standard deviation that has this place among the parameters."""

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
class Waves(OfTerms):
    """The weights of the sine waves of an `hsgp()` term, whose penalty is diagonal.

    The free numbers are each curve's standard deviation, and then its lengths. Those are squashed
    into the range that the waves can tell apart.
    """

    is_basis = True
    name: str
    label: str
    covariance: str
    frequencies: NDArray  # by level, wave and input
    unit: float  # of the linear predictor
    dims: list[str]  # of the weights
    curves: list | None  # the levels, if each has its own parameters
    inputs: list | None  # their numbers, if each has its own length

    @property
    def shape(self) -> tuple[int, int]:
        return 1, self.frequencies[..., 0].size

    @property
    def spreads(self) -> NDArray:
        return np.arange(len(self.curves or [None]))

    def start(self, spread: float) -> NDArray:
        count = len(self.spreads)
        return np.r_[np.full(count, spread), np.zeros(count * len(self.inputs or [None]))]

    def _parameters(self, free: NDArray) -> tuple[NDArray, NDArray]:
        """The standard deviations by curve, and the lengths by curve and input."""
        spreads, lengths = np.split(free, [len(self.spreads)], axis=-1)
        axes = (0, 1) if self.inputs else None
        low, high = (np.log(end(self.frequencies, axis=axes)) for end in (np.min, np.max))
        reach = (high - low) / 2 + 1
        squashed = np.tanh(lengths.reshape(*spreads.shape, -1) / reach)
        return self.unit * spreads, np.exp(reach * squashed - (low + high) / 2 + 0.5)

    def root(self, free: NDArray) -> NDArray:
        spreads, lengths = self._parameters(free)
        logs = log_spectral_density(self.covariance, self.frequencies, lengths[..., None, :], np)
        scales = (spreads[..., None] * np.exp(logs / 2)).reshape(*free.shape[:-1], -1)
        return scales[..., None] * np.eye(self.size)

    def with_spread(self, free: NDArray, place: int, value: float) -> NDArray:
        return np.where(np.arange(len(free)) == place, value / self.unit, free)

    @property
    def variables(self) -> list[Variable]:
        both = itertools.product(*filter(None, [self.curves, self.inputs]))
        levels = [", ".join(map(str, x)) for x in both] if self.curves or self.inputs else None
        sigma, ell = f"{self.label}_sigma", f"{self.label}_ell"
        return [Variable(sigma, sigma, self.curves, True), Variable(ell, ell, levels, True)]

    def on_links(self, free: NDArray) -> NDArray:
        spreads, lengths = self._parameters(free)
        with np.errstate(divide="ignore"):
            lengths = np.where(spreads[:, None] == 0, np.nan, lengths)
            return np.log(np.r_[np.abs(spreads), lengths.ravel()])

    def as_variables(self, free: NDArray, effects: NDArray) -> dict[str, tuple]:
        shape = 1, len(free), *self.frequencies.shape[2 - len(self.dims) : 2]
        return {f"{self.label}_weights": ((*SAMPLES, *self.dims), effects.reshape(shape))}

    def columns_of(self, terms: list, rows: Rows) -> tuple[NDArray, dict[str, NDArray]]:
        own = {term.label: term.matrix(rows) for term in terms if term.label == self.label}
        return np.zeros(rows.size, int), own


KINDS: dict[str, type] = {kind.__name__: kind for kind in (Groups, Waves)}


def stored(structure: OfTerms) -> dict[str, Any]:
    return {"kind": type(structure).__name__} | dataclasses.asdict(structure)  # type: ignore[call-overload]


def restored(fields: dict[str, Any]) -> OfTerms:
    fields = dict(fields)
    if "terms" in fields:
        fields["terms"] = [TermNames(**term) for term in fields["terms"]]
    return KINDS[fields.pop("kind")](**fields)
