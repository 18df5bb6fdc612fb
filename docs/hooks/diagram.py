"""The figure on the first page: how XBX comes from a beta distribution."""

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

from pymc_xbx.plots.style import BLUE, ORANGE, PALE_BLUE
from pymc_xbx.stats import XB

MU, PHI, STRETCH = 0.62, 4.5, 0.25


def diagram() -> None:
    _, axes = plt.subplots(1, 3, figsize=(7.6, 2.3), sharey=True, layout="constrained")
    titles = "A beta distribution", "is stretched past the bounds,", "and the excess lands on them."
    for ax, title, stretch in zip(axes, titles, (0, STRETCH, STRETCH), strict=True):
        law = stats.beta(MU * PHI, (1 - MU) * PHI, -stretch, 1 + 2 * stretch)
        y = np.linspace(*(law.support() if ax is not axes[2] else (0, 1)), 601)
        ax.fill_between(y, law.pdf(y), color=ORANGE, lw=0, where=(y <= 0) | (y >= 1))
        ax.fill_between(y, law.pdf(y), color=PALE_BLUE, lw=0, where=(y >= 0) & (y <= 1))
        ax.plot(y, law.pdf(y), color=BLUE)
        ax.set(xlim=(-0.33, 1.33), ylim=(0, 2.0), xticks=[0, 1], yticks=[])
        ax.set_title(title, fontsize="medium")
        ax.spines[["left", "top", "right"]].set_visible(False)
    response = XB(MU, PHI, STRETCH)
    for bound, mass in enumerate((response.mass_lower(), response.mass_upper())):
        axes[2].bar(bound, mass / 0.12, 0.12, color=ORANGE, zorder=3)  # its area is the mass
        axes[2].text(1.4 * bound - 0.2, mass / 0.24, f"{mass:.0%}", ha="center")
