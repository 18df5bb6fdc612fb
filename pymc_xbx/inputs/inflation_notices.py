"""Saying in words when the data do not tell a bound's two causes apart."""

from collections.abc import Iterator

import numpy as np

from pymc_xbx.design.draws import Draws
from pymc_xbx.design.model import Design
from pymc_xbx.stats.inflated import ENDS

_ROWS = 200
_VAGUE = 0.5  # the width of a 90% interval for the structural share of a bound's mass


def notices(design: Design, draws: Draws, is_posterior: bool) -> Iterator[str]:
    family, observed = design.family, design.observed
    rows = design.rows.take(slice(None, None, 1 + design.rows.size // _ROWS))
    law = design.guarded().law(draws, rows)
    pairs = (law.structural_lower, law.mass_lower), (law.structural_upper, law.mass_upper)
    for side, (structural, mass) in enumerate(pairs):
        count = np.sum(observed.y[observed.counted] == family.ends[side])
        if family.traits.structural[side] is None or not count:
            continue
        shares = structural().mean(axis=1) / np.maximum(mass().mean(axis=1), 1e-300)
        low, high = np.quantile(np.minimum(shares, 1), [0.05, 0.95])
        if high - low > _VAGUE:
            yield (
                f"The data hardly tell the two causes of the {ENDS[side]} bound apart: anything "
                f"from {low:.0%} to {high:.0%} of its {count} rows may be structural. Effects on "
                "the whole response hold, but do not report the split, the odds or the law of the "
                f"other rows{', which follow the priors' if is_posterior else ''}."
            )
