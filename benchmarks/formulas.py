"""Random formulas, read here and by R with lme4: python -m benchmarks.formulas 1000 [out.csv]."""

import io
import subprocess
import sys
import warnings
from collections import Counter

import numpy as np
import pandas as pd

from tests.formula import cases

IN_R = {"C(k)": "factor(k)", "np.": "", "**": "^"}
VARIABLES = [*"xzwabe", "flag", "C(k)", "np.exp(-z**2)", "I(-x**2)", "poly(np.cos(w), 2)"]
SCRIPT = """
given <- read.csv(file("stdin")); rows <- read.csv("%s")
rows$flag <- rows$z > rows$w; rows$h <- paste0("h", (seq_len(nrow(rows)) - 1) %%%% 7)
rows$e <- factor(rep_len(strsplit("mlhhlmmhlml", "")[[1]], nrow(rows)), c("m", "l", "h"))
rows[c("g", "h")] <- lapply(rows[c("g", "h")], factor)
summary_of <- function(text) {
  formula <- as.formula(text); common <- lm(lme4::nobars(formula), rows)
  bars <- lme4::findbars(formula)
  if (is.null(bars)) return(c(common$rank, deviance(common), 0, 0))
  frame <- model.frame(lme4::subbars(formula), rows); groups <- lme4::mkReTrms(bars, frame)
  c(common$rank, deviance(common), sum(lengths(groups$cnms)), sum((groups$Zt %%*%% rows$y)^2))
}
write.csv(t(sapply(given$formula, summary_of)), row.names = FALSE)
"""


def random_terms(rng: np.random.Generator, depth: int, names: list[str]) -> str:
    if depth == 0 or rng.random() < 0.2:
        return str(rng.choice(names))
    left, right = (random_terms(rng, depth - 1, names) for _ in range(2))
    if rng.random() < 0.08:
        return f"({left} + {' + '.join(rng.choice(names, 2, replace=False))})**{rng.choice([2, 3])}"
    mark = rng.choice([" + ", " + ", ":", ":", "*", "/", " - ", " %in% "])
    return f"({left}{mark}{right})" if rng.random() < 0.5 else f"{left}{mark}{right}"


def random_side(rng: np.random.Generator, depth: int) -> str:
    names = rng.choice(VARIABLES, rng.integers(2, 6), replace=False).tolist()
    before, after = rng.choice(["", "", "0 + ", "1 + ", "-1 + "]), rng.choice([""] * 5 + [" - 1"])
    return f"{before}{random_terms(rng, depth, names)}{after}"


def random_formula(rng: np.random.Generator) -> str:
    if rng.random() < 0.6:
        return f"y ~ {random_side(rng, 3)}"
    factor = rng.choice(["g", "h", "g:h", "h/g"])
    return f"y ~ {rng.choice(['x', 'a*z', '1'])} + ({random_side(rng, 2)}|{factor})"


def in_r(formulas: pd.Series) -> pd.DataFrame:
    for ours, theirs in IN_R.items():
        formulas = formulas.str.replace(ours, theirs)
    command = ["Rscript", "-e", (SCRIPT % (cases.HERE / "rows.csv")).strip()]
    given = formulas.to_csv(index=False)
    done = subprocess.run(command, input=given, stdout=subprocess.PIPE, text=True, check=True)
    names = ["columns", "rss", "effects", "squares"]
    return pd.read_csv(io.StringIO(done.stdout), header=0, names=names)


def main(count: int, path: str | None) -> None:
    warnings.simplefilter("ignore")
    rng, counts, agreed = np.random.default_rng(count), Counter[str](), []
    formulas = pd.Series([random_formula(rng) for _ in range(count)], name="formula")
    table = in_r(formulas).set_index(formulas)
    for formula, *expected in table.itertuples():
        try:
            found = cases.summary_of(formula)
            outcome = "same" if np.allclose(found, expected, 1e-8) else "different"
        except ValueError as error:
            outcome, found = "refused", str(error)
        counts[outcome] += 1
        agreed.append(outcome == "same")
        if outcome != "same":
            print(f"{outcome}: {formula}: {found}; in R, {expected}")
    print(f"Of {count} formulas: {dict(counts)}")
    if path:
        table[agreed].to_csv(path, float_format="%.12g")


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2] if len(sys.argv) > 2 else None)
