"""A quantity of the law for many draws and rows, from a polynomial in the law's inputs.

The inputs are the law's parameters, and the sizes of any effects that are integrated out. Each
polynomial must agree with the exact values of some real draws and rows. Whatever it does not serve
is computed exactly.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import special

from pymc_xbx.design.draws import Draws
from pymc_xbx.design.model import Spec
from pymc_xbx.design.parameters import INVERSE_LINKS, Constant, Regression
from pymc_xbx.design.rows import Rows
from pymc_xbx.effects.effect import Quantity
from pymc_xbx.numerics.bounds import UNIT, Bounds, to_unit
from pymc_xbx.stats.averaged import Averaged, Shift, refilled
from pymc_xbx.stats.law import PROBABILITY, REAL, Law
from pymc_xbx.stats.polynomial import REACH, Polynomial, Sections
from pymc_xbx.stats.recording import Recording
from pymc_xbx.stats.rounded import without_tables

# The largest relative errors of one value: of a plain law's, its quantile's, and an integral's.
_PLAIN, _OF_QUANTILE, _INTEGRATED = 1e-6, 2e-5, 2e-4
_SHARES = 0.02, 0.002  # of that error, below which terms are left out in a first and a second try
_PILOT_DRAWS, _PILOT_ROWS, _CHECKS = 100, 2000, 300
_FEWEST_PLAIN, _FEWEST_INTEGRALS = 500_000, 20_000  # fewer values take under a second
_LEAST_GAIN, _MOST_TERMS, _MOST_HELD = 10, 20_000, 2**24
# All the draws go farther than the pilot's, and steps are a twentieth of a standard error.
_AROUND_DRAWS, _AROUND_STEPS = 1.5, 20.0
# From the logit of q to that of the quantile's place between the bounds: with neither in reach,
# and at the most.
_NEAR, _FARTHEST = 1.2, 7.0

_SCALES: dict[str, tuple[Callable, Callable]] = {
    REAL: (np.asarray, np.asarray),
    PROBABILITY: (special.logit, INVERSE_LINKS["logit"]),
}

# Each is by draw and row. All but the first may have a length of 1 along either.
Inputs: TypeAlias = Sequence[NDArray] | NDArray
Quick: TypeAlias = Callable[[Inputs], NDArray]  # it gives NaN for the values that it does not serve


class _Aim(NamedTuple):
    error: float
    most_terms: int
    reach: float  # of the box, against the pilot's range, in the inputs that differ by draw alone


class _Table(NamedTuple):
    """A polynomial over a box of the inputs."""

    centres: NDArray
    radii: NDArray
    is_by_row: NDArray
    sections: Sections

    @classmethod
    def of(cls, function: Callable[..., NDArray], pilot: NDArray, aim: _Aim) -> "_Table | None":
        """The pilot is by input, draw and row. It is NaN where the function is not wanted."""
        points = pilot[:, np.isfinite(pilot).all(axis=0)]
        if points.shape[1] < _CHECKS:
            return None
        low, high = np.quantile(points, [2e-4, 1 - 2e-4], axis=1)
        if not (varies := high > low).any():
            return None
        is_by_row = (pilot != pilot[..., :1]).any(axis=(1, 2)) & varies
        is_by_row[np.argmax(varies)] = True
        centres, radii = (low + high) / 2, (high - low) / 2 * np.where(is_by_row, 1.1, aim.reach)

        def in_box(*x: NDArray) -> NDArray:
            return function(*(centres[:, None] + np.diag(radii / REACH)[:, varies] @ x))

        some = points[:, np.random.default_rng(0).integers(points.shape[1], size=_CHECKS), None]
        exact = function(*some[..., 0])
        for share in _SHARES:
            polynomial = Polynomial.through(in_box, varies.sum(), share * aim.error, aim.most_terms)
            if polynomial is None:
                break
            table = cls(centres, radii, is_by_row, Sections(polynomial, is_by_row[varies]))
            if not np.any(np.abs(table.for_draws(some)(some)[:, 0] - exact) > aim.error):
                return table
            if 4 * len(polynomial.degrees) > aim.most_terms:  # a finer one would not be reached
                break
        return None

    def _scaled(self, inputs: Inputs) -> list[NDArray]:
        units = REACH / np.maximum(self.radii, 1e-100)
        return [(x - c) * unit for x, c, unit in zip(inputs, self.centres, units, strict=True)]

    def for_draws(self, example: Inputs) -> Quick:
        """At any rows of the draws that the example has."""
        firsts = np.array(np.broadcast_arrays(*(x[:, :1] for x in self._scaled(example))))
        varying = np.flatnonzero(self.radii)
        coefficients = self.sections.coefficients(firsts[varying, :, 0])

        def quick(inputs: Inputs) -> NDArray:
            scaled = self._scaled(inputs)
            whole = np.broadcast_arrays(*scaled)
            values = self.sections.values(coefficients, [whole[k] for k in varying])
            for x, first, is_by_row in zip(scaled, firsts, self.is_by_row, strict=True):
                is_served = (np.abs(x) <= REACH) & (is_by_row or x == first)
                np.copyto(values, np.nan, where=~is_served)
            return values

        return quick


def _law_and_inputs(spec: Spec, draws: Draws, rows: Rows) -> tuple[Callable[..., Law], Inputs]:
    """The parameters are on scales that have no ends."""
    is_integrated, shifts = spec.averages(rows), list[Shift]()
    if is_integrated:
        make, (values, shifts) = spec.law_from_predictors(), spec.shifts(draws, rows)
    else:
        make, values = spec.law_of_parameters, list(spec.parameter_values(draws, rows).values())

    def scale_of(parameter: Constant | Regression, domain: str) -> tuple[Callable, Callable]:
        if isinstance(parameter, Constant):
            domain = domain if parameter.fixed is None else REAL
        elif is_integrated and parameter.groups:  # then it is on the scale of its link
            domain = REAL
        return _SCALES.get(domain, (np.log, np.exp))

    scales = map(scale_of, spec.parameters.values(), spec.family.domains)
    forth, back = zip(*scales, strict=True)

    def law(*inputs: NDArray) -> Law:
        centres = [f(x) for f, x in zip(back, inputs, strict=False)]
        spreads = refilled(shifts, inputs[len(centres) :])
        return Averaged(make, centres, spreads) if shifts else make(*centres)

    with np.errstate(divide="ignore"):
        first, *others = (f(x) for f, x in zip(forth, values, strict=True))
    others += [np.atleast_2d(x) for shift in shifts for x in shift.arrays]
    return law, [np.broadcast_to(first, (draws.size, rows.size)), *others]


class _Maker:
    """What the tables of one quantity are made from."""

    def __init__(self, spec: Spec, draws: Draws, settings: list[Rows], aim: _Aim) -> None:
        self.aim, self.size = aim, draws.size
        self.law, self.example = _law_and_inputs(spec, draws, settings[0].take(slice(1)))
        rng, size = np.random.default_rng(0), settings[0].size
        few = draws.take(rng.permutation(draws.size)[:_PILOT_DRAWS])
        count = min(1 + _PILOT_ROWS // len(settings), size)
        some = (rows.take(rng.choice(size, count, replace=False)) for rows in settings)
        parts = [np.broadcast_arrays(*_law_and_inputs(spec, few, rows)[1]) for rows in some]
        self.pilot = np.concatenate(parts, axis=-1)

    def table(self, function: Callable[..., NDArray], pilot: NDArray) -> _Table | None:
        try:
            with without_tables() if self.aim.error < _INTEGRATED else contextlib.nullcontext():
                table = _Table.of(function, pilot, self.aim)
        except ValueError:  # a corner of the box is no law that can be integrated
            return None
        return table if table and self.size * table.sections.size <= _MOST_HELD else None

    def of_amount(
        self, amount: Callable[..., NDArray], pilot: NDArray, example: Inputs, limits: Bounds | None
    ) -> Quick | None:
        """Between limits, the polynomial is the logarithm's, so small values keep their digits."""
        low, high = limits or (0.0, np.inf)
        unit = 1.0 if limits else float(np.std(amount(*pilot[:, :, 0]))) or 1.0
        forth, back = (np.log, np.exp) if limits else (np.asarray, np.asarray)
        if (table := self.table(lambda *x: forth((amount(*x) - low) / unit), pilot)) is None:
            return None
        quick = table.for_draws(example)
        return lambda inputs: np.minimum(low + unit * back(quick(inputs)), high)

    def of_quantile(self, q: float, limits: Bounds) -> Quick | None:
        """A quantile bends where it meets a bound. Given its place between them, it is smooth."""
        lower = self.table(lambda *x: self.law(*x).mass_lower(), self.pilot)
        upper = lower and self.table(lambda *x: self.law(*x).mass_upper(), self.pilot)
        if lower is None or upper is None:
            return None

        def place(inputs: Inputs, masses: list[Quick]) -> tuple[NDArray, NDArray, NDArray]:
            """The chances between the quantile and each bound, and the logit of their shares."""
            below, above = q - masses[0](inputs), 1 - q - masses[1](inputs)
            logit = np.log(below / above)
            is_near = np.abs(logit - special.logit(q)) < _FARTHEST
            return below, above, np.where(is_near, logit, np.nan)

        def inner(logit: NDArray, *inputs: NDArray) -> NDArray:
            law, share = self.law(*inputs), special.expit(logit)
            return law.ppf((1 - share) * law.mass_lower() + share * (1 - law.mass_upper()))

        logits = place(self.pilot, [x.for_draws(self.pilot) for x in (lower, upper)])[2]
        if np.all(np.abs(logits - special.logit(q)) < _NEAR):
            plain = self.of_amount(lambda *x: self.law(*x).ppf(q), self.pilot, self.example, limits)
            if plain is not None:
                return plain
        masses = [x.for_draws(self.example) for x in (lower, upper)]
        example = [place(self.example, masses)[2], *self.example]
        between = self.of_amount(inner, np.vstack([logits[None], self.pilot]), example, limits)

        def quantile(inputs: Inputs) -> NDArray:
            below, above, logit = place(inputs, masses)
            values = between([logit, *inputs]) if between else np.nan
            return np.select([x < -self.aim.error for x in (below, above)], limits, values)

        return quantile


def _quick(
    spec: Spec, draws: Draws, settings: list[Rows], quantity: Quantity, aim: _Aim
) -> Quick | None:
    limits, recording = spec.family.limits, spec.recording
    if quantity.method == "ppf" and recording is not None:
        if recording.odds:  # a heap's records are not in the order of the underlying values
            return None
        underlying = _quick(spec.asked(False), draws, settings, quantity, aim)
        return underlying and functools.partial(_rounded, recording, underlying)
    maker = _Maker(spec, draws, settings, aim)
    if quantity.method == "ppf" and limits is not None:
        return maker.of_quantile(quantity.arguments[0], limits)
    limits = limits if quantity.method in ("mean", "ppf") else UNIT
    return maker.of_amount(lambda *x: quantity(maker.law(*x)), maker.pilot, maker.example, limits)


def _rounded(recording: Recording, underlying: Quick, inputs: Inputs) -> NDArray:
    """The quantile of a rounded response is the rounded quantile."""
    (index,) = recording.nearest(to_unit(underlying(inputs), recording.bounds))
    return recording.record(index)


def tabulated(
    spec: Spec, draws: Draws, settings: list[Rows], quantity: Quantity, are_steps: bool = False
) -> Callable[[Rows], NDArray] | None:
    """The quantity by draw and row, at any part of these rows. None if that would gain nothing.

    If the draws ``are_steps`` around an estimate, their small differences must be right too.
    """
    is_integrated = spec.averages(settings[0])
    error = _INTEGRATED if is_integrated else _OF_QUANTILE if quantity.method == "ppf" else _PLAIN
    count = draws.size * sum(rows.size for rows in settings)
    if count < (_FEWEST_INTEGRALS if is_integrated else math.inf if are_steps else _FEWEST_PLAIN):
        return None
    reach = _AROUND_STEPS if are_steps else _AROUND_DRAWS
    aim = _Aim(error, min(count // _LEAST_GAIN, _MOST_TERMS), reach)
    with np.errstate(all="ignore"):
        if (quick := _quick(spec, draws, settings, quantity, aim)) is None:
            return None

    def at(rows: Rows) -> NDArray:
        law, inputs = _law_and_inputs(spec, draws, rows)
        with np.errstate(all="ignore"):
            values = quick(inputs)
        if (is_left := np.isnan(values)).any():
            values[is_left] = quantity(law(*(x[is_left] for x in np.broadcast_arrays(*inputs))))
        return values

    return at
