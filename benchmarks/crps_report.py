"""Tables and figures for the results of the CRPS study."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from benchmarks.common import show

RIVALS = ["tobit", "beta", "linear"]
SETTING = ["mu_1", "mu_n", "phi_1", "phi_n", "u"]


def figure(change: pd.Series, rival: str, path: Path) -> None:
    table = change.rename("change").reset_index()
    rows = list(table.groupby(["phi_1", "phi_n"]))
    fig, axes = plt.subplots(
        len(rows), 10, figsize=(14, 9.5), sharex=True, sharey="row", layout="constrained"
    )
    for line, (phi, part) in zip(axes, rows, strict=True):
        for ax, (mu, cell) in zip(line, part.groupby(["mu_1", "mu_n"]), strict=True):
            ax.axhline(0, color="0.6", lw=0.8)
            ax.plot(np.log2(cell["u"]), cell["change"], "o-", markersize=3)
            if phi == rows[0][0]:
                ax.set_title("mu {:g} to {:g}".format(*mu), fontsize=10)
        line[0].set_ylabel("phi {:g} to {:g}".format(*phi))
    axes[0, 0].set_xticks([-6, -3, 0], ["1/64", "1/8", "1"])
    fig.supxlabel("true exceedance u")
    fig.suptitle(
        f"Change in held-out CRPS from XBX to {rival} regression, in %. Above zero, XBX is better."
    )
    fig.savefig(path, dpi=80)
    plt.close(fig)


def report(results: pd.DataFrame, folder: Path) -> None:
    counts = results.groupby("cell").size()
    print(f"{len(counts)} settings, each with {counts.min()} to {counts.max()} replications")
    for name in ["xbx", *RIVALS]:
        print(name, results[f"{name}_status"].value_counts().to_dict())
    summary, by_u = [], []
    for rival in RIVALS:
        changes = (100 * (results[rival] / results["xbx"] - 1)).groupby(
            [results[c] for c in SETTING]
        )
        mean, error = changes.mean(), changes.sem()
        summary.append(
            {
                "rival": rival,
                "XBX better": int((mean > 2 * error).sum()),
                "within 2 SE": int((mean.abs() <= 2 * error).sum()),
                "rival better": int((mean < -2 * error).sum()),
                "least, %": mean.min(),
                "median, %": mean.median(),
                "most, %": mean.max(),
            }
        )
        by_u.append(
            {"rival": rival}
            | {f"u = {u:g}": x for u, x in mean.groupby("u").mean().round(2).items()}
        )
        figure(mean, rival, folder / f"crps-{rival}.png")
    show("Settings, by the mean change in CRPS from XBX to the rival", summary)
    show("The mean change over the settings, in %", by_u)
