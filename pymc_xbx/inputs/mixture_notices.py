"""Saying in words what is amiss with the posterior of a mixture."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from pymc_xbx.design import memberships
from pymc_xbx.design.draws import Draws
from pymc_xbx.design.model import Design

_ROWS, _DRAWS = 200, 20
# Standard deviations within a chain, between two chains' means. Groups give chance more tries.
_APART, _GROUPS_APART = 1.0, 1.5
_VAGUE = 0.45  # the width of a 90% interval for a share
_OFTEN = 0.25  # of the draws


def _profile(design: Design, draws: Draws) -> NDArray:
    """By draw and component, the means over the rows of its share, its mu and its log precision."""
    rows = design.rows.take(slice(None, None, 1 + design.rows.size // _ROWS))
    law = replace(design, is_recorded=False).law(draws, rows)
    profiles = [
        [
            np.broadcast_to(x, law.shape).mean(axis=1)
            for x in (w, component._params[0], np.log(component._params[1]))
        ]
        for w, component in law._parts()
    ]
    return np.moveaxis(np.array(profiles), -1, 0)


def _in_words(profile: NDArray) -> str:
    return " and ".join(f"{w:.0%} at mu {mu:.2f} (phi {np.exp(x):.3g})" for w, mu, x in profile)


def _between_chains(values: NDArray, chains: NDArray) -> tuple[NDArray, NDArray]:
    """Each chain's means, and how many standard deviations lie between them."""
    by_chain = values.reshape(len(chains), -1, *values.shape[1:])
    means, sd = by_chain.mean(axis=1), np.sqrt(by_chain.var(axis=1).mean(axis=0)) + 1e-6
    return means, np.ptp(means, axis=0) / sd * (by_chain.shape[1] >= _DRAWS)


def _split_groups(design: Design, draws: Draws) -> Iterator[str]:
    for term in design.groups:
        distance = _between_chains(draws.values[term.label], draws.chain)[1].max(axis=1)
        if len(split := np.flatnonzero(distance > _GROUPS_APART)):
            yield (
                f"The chains have settled in different modes for {len(split)} of the "
                f"{len(distance)} effects of '{term.label}', such as that of "
                f"{term.axes[0].labels[split[0]]}: their rows fit either component, each with "
                "another effect. Those effects are unreliable. Check the R-hat of what you report, "
                'or leave them out and use fit_ml with cov_type="cluster".'
            )


def _disagreement(profile: NDArray, chains: NDArray) -> str | None:
    means, distance = _between_chains(profile, chains)
    if distance.max() < _APART:
        return None
    key = means.reshape(len(chains), -1)[:, distance.argmax()]
    first, last = (
        f"Chain {chains[k]} has {_in_words(means[k])}." for k in (key.argmin(), key.argmax())
    )
    return (
        f"The chains have settled in different modes. {first} {last} Their pooled draws give the "
        "modes arbitrary weights. Fit fewer components, or choose a mode with priors."
    )


def _vagueness(profile: NDArray) -> str | None:
    low, high = np.quantile(profile[..., 0], [0.05, 0.95], axis=0)
    if (high - low)[k := int(np.argmax(high - low))] < _VAGUE:
        return None
    return (
        f"The data hardly tell the components apart: component {k + 1} holds anything from "
        f"{low[k]:.0%} to {high[k]:.0%} of the rows, so one may be empty or a copy of another. "
        "Predictions and LOO hold, but the components' own parameters mean little and mix slowly. "
        "Compare with fewer components."
    )


def _missed(design: Design, profile: NDArray, modes: list[tuple[float, Draws]]) -> Iterator[str]:
    low, high = profile.min(axis=0), profile.max(axis=0)
    for share, mode in modes if len(profile) >= 10 * _DRAWS else ():
        (at_mode,) = _profile(design, mode)
        if np.any(np.abs(at_mode - (low + high) / 2) > 0.6 * (high - low) + 1e-6):
            yield (
                f"No chain reached another mode, which may hold {share:.0%} of the posterior: "
                f"{_in_words(at_mode)}. The draws have {_in_words(profile.mean(axis=0))}. Run more "
                "chains of the default sampler, fit fewer components, or choose a mode with priors."
            )


def _unsound(design: Design, draws: Draws, ceilings: dict[str, float]) -> Iterator[str]:
    some = [
        draws.take(np.array([k])) for k in np.linspace(0, draws.size - 1, 2 * _DRAWS).astype(int)
    ]
    observed, rows = design.observed, design.rows
    laws = (design.law(block, rows) for block in some)
    shares = np.array([memberships.memberships(law, observed)[:, 0] for law in laws])
    is_empty = (shares @ observed.frequencies).min(axis=1) < memberships.FEWEST_ROWS
    if is_empty.mean() >= _OFTEN:
        yield (
            f"A component is all but empty: in {is_empty.mean():.0%} of the draws it has under "
            f"{memberships.FEWEST_ROWS} rows. Its parameters then follow their priors, and fewer "
            "components will do."
        )
    if ties := memberships.ties(shares.mean(axis=0), observed, design.law(some[0], rows)):
        yield f"In this mixture, {ties}. Its precision and its LOO score then mean little."
    for name, ceiling in ceilings.items():
        highest = [design.parameters[name].value(block, rows).max() for block in some]
        if not ties and np.median(highest) > ceiling / 2:
            yield (
                f"'{name}' reaches {np.median(highest):,.0f}, and its default prior holds it to "
                f"about {ceiling:,.0f} so that it cannot collapse onto ties. If there are ties, "
                "give the family a step. If the component is that narrow, set its prior yourself."
            )


def notices(
    design: Design, draws: Draws, modes: list[tuple[float, Draws]], ceilings: dict[str, float]
) -> list[str]:
    """``modes`` holds the share and the place of each mode that the draws should cover."""
    profile = _profile(design, draws)
    of_chains = [
        _disagreement(profile, draws.chain) or _vagueness(profile),
        *_missed(design, profile, modes),
    ]
    return [
        *filter(None, of_chains),
        *_split_groups(design, draws),
        *_unsound(design, draws, ceilings),
    ]
