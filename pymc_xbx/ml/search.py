"""Where the search for a maximum begins, which of its climbs wins, and what that has found."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pymc_xbx.design import memberships
from pymc_xbx.design.family import Family
from pymc_xbx.design.likelihood import Likelihood
from pymc_xbx.design.starts import Start, plain_starts
from pymc_xbx.numerics.bounds import UNIT
from pymc_xbx.sampling import newton
from pymc_xbx.sampling.newton import FLAT, Climb

Status: TypeAlias = Literal["converged", "separation", "boundary", "not converged"]

SHARP_EDGE = "{} runs to infinity, so a component has a sharp edge at one value"
_FAR_CUT = -30.0
_SCOUT_ROWS, _SCOUT_STEPS, _FINALISTS = 2000, 30, 3
_BEHIND = 10.0  # a scout so far below a sound one is not followed up


@dataclass(frozen=True)
class Maximum:
    coefficients: NDArray
    runaway: NDArray  # whether a coefficient has no finite estimate
    llf: float
    status: Status
    theta: NDArray  # in the likelihood's coordinates
    theta_root: NDArray  # of their covariance, in the directions in which they have one
    flat: NDArray  # the other directions, as columns
    is_flat: NDArray  # whether a coefficient moves along those
    root: NDArray  # of the coefficients' covariance, also of those that run off together
    held: NDArray | None = None  # as in its climb
    flaw: str | None = None  # of the highest point that the search of a mixture reached
    is_flawed: bool = False  # whether this is that point
    ties: str | None = None  # that most of a component's rows share
    steps: int = 0  # of its climb

    def root_of(self, root: NDArray) -> NDArray:
        """Another root, without the coefficients that have no variance."""
        return root * ~self.is_flat[:, None]


def _best(climbs: list[Climb]) -> Climb:
    return max(climbs, key=lambda climb: climb.value + 1e-6 * climb.arrived)


def _cutpoints(likelihood: Likelihood, theta: NDArray) -> dict[str, NDArray] | None:
    """All parameters by row, if there are two cutpoints that can each move alike in all rows."""
    if any(likelihood.level(name) is None for name in likelihood.traits.cutpoints or ()):
        return None
    values = likelihood.parameters(likelihood.etas(theta))[0]
    names = (p.name for p in likelihood.predictors)
    return dict(zip(names, values, strict=True)) if likelihood.traits.cutpoints else None


def with_far_cutpoints(
    likelihood: Likelihood, climb: Climb, is_lower_far: bool, is_upper_far: bool = False
) -> Climb | None:
    """A start with no mass at a bound, and the other mass as it was."""
    if (values := _cutpoints(likelihood, climb.theta)) is None:
        return None
    lower, width = likelihood.traits.cutpoints or ("", "")
    shift = max(values[lower].max() - _FAR_CUT, 0) * is_lower_far
    values |= {lower: values[lower] - shift, width: values[width] + shift - _FAR_CUT * is_upper_far}
    theta = likelihood.coordinates(values)
    far = [name for name, is_far in ((lower, is_lower_far), (width, is_upper_far)) if is_far]
    held = np.array([likelihood.level(name) for name in far]) if far else None
    return Climb(-np.inf, False, np.r_[theta, climb.theta[len(theta) :]], held)


def without_lower_mass(likelihood: Likelihood, climb: Climb, max_iter: int) -> Climb:
    """If the lower cutpoint runs off, the width must follow, on a curve that stalls Newton."""
    start = with_far_cutpoints(likelihood, climb, is_lower_far=True)
    if start is None or (climb.arrived and cutpoint_reaches(likelihood, climb)[0] < -_FAR_CUT / 2):
        return climb
    far = newton.climb(likelihood, start.theta, max_iter, start.held)
    return far if far.value > climb.value - 1e-6 else climb


def cutpoint_reaches(likelihood: Likelihood, climb: Climb) -> tuple[float, float]:
    """How far out the lower and the upper cutpoint lie, at the most."""
    if (values := _cutpoints(likelihood, climb.theta)) is None:
        return 0.0, 0.0
    lower, width = (values[name] for name in likelihood.traits.cutpoints or ())
    return -lower.min(), (lower + width).max()


def _emptiness_and_ties(likelihood: Likelihood, climb: Climb) -> tuple[str | None, str | None]:
    law = likelihood.law(*likelihood.parameters(likelihood.etas(climb.theta))[0])
    shares = memberships.memberships(law, likelihood.observed)
    return memberships.emptiness(shares, likelihood.observed), memberships.ties(
        shares, likelihood.observed, law
    )


def _flaw(likelihood: Likelihood, climb: Climb) -> str | None:
    """A component may hold many ties at a true maximum. It is a flaw if it closes in on them."""
    if not np.isfinite(climb.value):
        return "the likelihood is zero"
    emptiness, ties = _emptiness_and_ties(likelihood, climb)
    name = likelihood.collapsed(likelihood.etas(climb.theta))
    flaw = emptiness or (None if climb.arrived and not name else ties)
    return flaw or (name and SHARP_EDGE.format(name))


def _some_rows(likelihood: Likelihood, count: int) -> Likelihood:
    if (rows := len(likelihood.y)) <= count:
        return likelihood
    return likelihood.take(np.random.default_rng(0).permutation(rows)[:count])


def best_mixture(
    likelihood: Likelihood, splits: Iterable[Start], max_iter: int
) -> tuple[Climb, tuple[Climb, str] | None]:
    """The best climb with no flaw, if there is one. Also any higher one, with its flaw."""
    scout, starts = _some_rows(likelihood, _SCOUT_ROWS), map(likelihood.coordinates, splits)
    scouted = [newton.climb(scout, theta, min(_SCOUT_STEPS, max_iter)) for theta in starts]
    sound: list[Climb] = []
    flawed: list[tuple[Climb, str]] = []
    last, least = None, -np.inf
    for rough in sorted(scouted, key=lambda climb: -climb.value):
        is_repeat = last is not None and not last - rough.value > 1e-3
        if len(sound) == _FINALISTS or rough.value < least:
            break
        if is_repeat or (flawed and _flaw(scout, rough)):
            continue
        last, climb = rough.value, newton.climb(likelihood, rough.theta, max_iter)
        if flaw := _flaw(likelihood, climb):
            flawed.append((climb, flaw))
        else:
            sound.append(climb)
            least = max(least, rough.value - _BEHIND)
    best = _best(sound or [climb for climb, _ in flawed])
    return best, next((pair for pair in flawed if pair[0].value >= best.value), None)


def _status(likelihood: Likelihood, climb: Climb, runaway: NDArray) -> Status:
    etas, names = likelihood.etas(climb.theta), [p.name for p in likelihood.predictors]
    lower, width = likelihood.traits.cutpoints or (None, None)

    def is_at_edge(k: int) -> bool:
        if names[k] == lower:
            return bool(etas[k].max() < _FAR_CUT / 2)
        if names[k] == width:
            return bool(np.exp(etas[k].min()) > -_FAR_CUT / 2)
        return names[k] in likelihood.traits.vanishing and etas[k].max() < -8

    moving = [k for k in likelihood.free if runaway[likelihood.slices[k]].any()]
    return (
        "converged" if not moving else "boundary" if all(map(is_at_edge, moving)) else "separation"
    )


def assessed(likelihood: Likelihood, climb: Climb, information: NDArray | None = None) -> Maximum:
    """By the observed information, unless another is given."""
    size, unit, mapping = len(climb.theta), likelihood.weight_unit, likelihood.to_coefficients
    coefficients, llf, none = mapping @ climb.theta, climb.value * unit, np.zeros((size, 0))
    if not climb.arrived:
        every = np.ones(size, bool)
        parts = climb.theta, none, np.eye(size), every, none
        return Maximum(coefficients, every, llf, "not converged", *parts, steps=climb.steps)

    information = likelihood.information(climb.theta) if information is None else information
    curvatures, axes = np.linalg.eigh(climb.free.T @ information @ climb.free)
    axes, flat = climb.free @ axes, curvatures < FLAT
    theta_root = axes[:, ~flat] / np.sqrt(curvatures[~flat] * unit)

    def along(directions: NDArray) -> NDArray:
        lengths = np.linalg.norm(mapping @ directions, axis=1)
        return lengths > 1e-3 * np.linalg.norm(mapping, axis=1)

    runaway, is_flat = along(axes[:, flat]), along(axes[:, flat])
    if climb.held is not None and likelihood.traits.cutpoints:
        runaway |= along(climb.held.T)
        runaway[likelihood.slices[likelihood.place(likelihood.traits.cutpoints[1])]] = True
    status, root = _status(likelihood, climb, runaway), mapping @ theta_root * ~is_flat[:, None]
    parts = climb.theta, theta_root, axes[:, flat], is_flat, root
    return Maximum(coefficients, runaway, llf, status, *parts, climb.held, steps=climb.steps)


def rough_start(likelihood: Likelihood, family: Family) -> Climb:
    """From moments, with no mass at a bound that no row is on."""
    estimated = [likelihood.predictors[k].name for k in likelihood.free]
    guess = plain_starts(likelihood.y, family.bounds or UNIT, likelihood.traits, estimated)[0]
    guess |= {str(likelihood.traits.exceedance): 0.1}
    spreads = [structure.start(0.4) for structure in getattr(likelihood, "structures", ())]
    start = Climb(-np.inf, False, np.concatenate([likelihood.coordinates(guess), *spreads]))
    return without_empty_masses(likelihood, family, start)


def without_empty_masses(likelihood: Likelihood, family: Family, start: Climb) -> Climb:
    if likelihood.traits.cutpoints is None or likelihood.observed.cells is not None:
        return start
    is_empty = [not np.any(likelihood.y == end) for end in family.ends]
    return with_far_cutpoints(likelihood, start, *is_empty) or start


def _scouted(likelihood: Likelihood, starts: list[NDArray], max_iter: int) -> list[NDArray]:
    """With many rows: one start, if a tenth of them lead from all starts to one clear maximum."""
    count = len(likelihood.y) // 10
    if count < max(2 * _SCOUT_ROWS, 30 * len(starts[0])):
        return starts
    scout = _some_rows(likelihood, count)
    climbs = [newton.climb(scout, theta, min(_SCOUT_STEPS, max_iter)) for theta in starts]
    best = _best(climbs)
    if not all(climb.arrived and best.value - climb.value < 1e-3 for climb in climbs):
        return starts
    is_clear = np.linalg.eigvalsh(scout.information(best.theta))[0] > 1
    return [best.theta] if is_clear else starts


def maximise_plain(
    likelihood: Likelihood, bounds: tuple[float, float], max_iter: int = 200, expected: bool = False
) -> Maximum:
    """For a law of one component. A proper maximum wins over a precision that runs off."""
    estimated = [likelihood.predictors[k].name for k in likelihood.free]
    guesses = plain_starts(likelihood.y, bounds, likelihood.traits, estimated)
    starts = _scouted(likelihood, [likelihood.coordinates(x) for x in guesses], max_iter)
    climbs = [newton.climb(likelihood, theta, max_iter) for theta in starts]
    proper = [x for x in climbs if x.arrived or not likelihood.has_run_off(x.theta)]
    climb = without_lower_mass(likelihood, _best(proper or climbs), max_iter)
    return assessed(
        likelihood, climb, likelihood.expected_information(climb.theta) if expected else None
    )


def maximise(
    likelihood: Likelihood,
    family: Family,
    splits: Iterable[Start],
    max_iter: int,
    expected: bool = False,
) -> Maximum:
    """Only a mixture draws on the ``splits``, which are its starts."""
    if family.components == 1:
        return maximise_plain(likelihood, family.bounds or UNIT, max_iter, expected)
    climb, flawed = best_mixture(likelihood, splits, max_iter)
    if flawed is not None and flawed[0] is climb:
        maximum = assessed(likelihood, climb._replace(arrived=False))
        return replace(maximum, flaw=flawed[1], is_flawed=True)
    maximum = assessed(likelihood, climb)
    if flawed is None:
        return replace(maximum, ties=_emptiness_and_ties(likelihood, climb)[1])
    flaw = f"{flawed[0].value * likelihood.weight_unit:.1f}, at which {flawed[1]}"
    return replace(maximum, flaw=flaw)


def reported(likelihood: Likelihood, maximum: Maximum) -> NDArray:
    """The coefficients, with a limit for each that the search has followed to a boundary."""
    coefficients = maximum.coefficients.copy()
    width = (likelihood.traits.cutpoints or (None, None))[1]
    for k in likelihood.free if maximum.status == "boundary" else ():
        predictor, places = likelihood.predictors[k], likelihood.slices[k]
        limit = np.inf if predictor.name == width else -np.inf
        is_alone = np.all(predictor.design == 1)
        coefficients[places][maximum.runaway[places]] = limit if is_alone else np.nan
    return coefficients
