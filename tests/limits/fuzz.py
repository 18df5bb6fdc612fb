"""Random formulas and damaged files. Each must give a model or a clear error."""

import hashlib
import json
import shutil
import traceback
import warnings
from pathlib import Path

import bambi as bmb
import h5py
import numpy as np

import pymc_xbx as xbx
from pymc_xbx.formula.syntax import tokens_of
from tests import helpers

ROWS = helpers.wide(60).assign(t=np.arange(60) // 4, **{"a|b": np.linspace(0, 1, 60)})
FORMULAS = [
    "y ~ x * c + log(z) - 1",
    "y ~ (x + z + d)**2 + (1 + x|g) + (1|g:h)",
    "weighted(y, h) ~ C(h) / x + I(x**2) + offset(o)",
    "censored(y, d) ~ c %in% d + {x / z} + `a|b`",
    "y ~ bs(x, df=4, degree=2) + poly(z, 2) + scale(o) + (0 + z||g/d)",
    "y ~ cr(x, df=4, by=d) + cc(z, period=5, df=3) + ns(o, df=2)",
    "y ~ tp(x, z, df=6) + ar1(t, by=d) + C(c, Treatment('q'))",
    "y ~ hsgp(x, m=5, c=1.5) + car(g, pairs) + binary(c, 'p') + np.sqrt(z)",
]
_WORDS = """
    ** || %in% == 0 1 2 -1 0.5 1e999 10**9 99999999999999999999 True None '' 'p' [] [1,2]
    x y z c g t b e pairs np absent lambda if for not
    C( I( bs( ns( cr( cc( tp( ar1( car( hsgp( poly( offset( log( center( weighted( s(
    df= by= knots= period= degree= m= c= levels= shared= lower_bound=
"""
WORDS = [*"~+-*/:^|()[]{},.=<>&@%`'\"\\$#\n\0é", *_WORDS.split()]
VALUES = [None, True, -1, 0, 7, 10**12, 0.5, float("nan"), "", "x", [], [0], {}, {"tuple": []}]
SAVED = sorted((helpers.ROOT / "tests" / "storage").glob("saved_*.nc"))
SEALED = [path for path in SAVED if path.name >= "saved_3"]  # HDF5 can hang on the others


def unclear(call, kinds):
    """A report, unless the call succeeds or the package itself refuses it."""
    try:
        with warnings.catch_warnings(action="ignore"):
            call()
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        is_ours = "pymc_xbx" in Path(place.filename).parts and place.line.startswith("raise")
        if not (is_ours and isinstance(error, kinds)):
            return traceback.format_exc(limit=-3)
    return None


def formula_of(seed):
    rng = np.random.default_rng(seed)
    tokens = tokens_of(FORMULAS[rng.integers(len(FORMULAS))])
    words = [f"`{token.text}`" if token.kind == "quoted" else token.text for token in tokens]
    for _ in range(rng.integers(1, 4)):
        place, word = rng.integers(len(words)), WORDS[rng.integers(len(WORDS))]
        same = words[place : place + rng.integers(1, 4)]
        edits = [[], [word], [word, words[place]], same * 2, same * 1000]
        words[place : place + 1] = edits[rng.choice(5, p=[0.15, 0.55, 0.15, 0.1, 0.05])]
    return " ".join(words)


def formula_fault(seed):
    formula, names = formula_of(seed), {"pairs": [("a", "b"), ("b", "c"), ("d", "e")]}
    report = unclear(
        lambda: bmb.Model(formula, ROWS, family="xbx", extra_namespace=names),
        (ValueError, TypeError, KeyError),
    )
    return report and f"{formula[:200]!r}\n{report}"


def _changed(value, rng):
    """With one value of the JSON replaced or left out."""
    if not (value and isinstance(value, list | dict)) or rng.random() < 0.1:
        return VALUES[rng.integers(len(VALUES))]
    value, keys = value.copy(), list(value) if isinstance(value, dict) else range(len(value))
    key = keys[rng.integers(len(keys))]
    if rng.random() < 0.05:
        del value[key]
    else:
        value[key] = _changed(value[key], rng)
    return value


def file_fault(seed, folder):
    """Bytes are cut off or changed, or else the model is edited and given a right checksum."""
    rng, path = np.random.default_rng(seed), Path(folder) / f"{seed}.nc"
    files = SEALED if seed % 4 == 1 else SAVED
    shutil.copy(files[rng.integers(len(files))], path)
    content = bytearray(path.read_bytes())
    if seed % 4 == 0:
        path.write_bytes(content[: rng.integers(len(content))])
    elif seed % 4 == 1:
        content[rng.integers(len(content))] = rng.integers(256)
        path.write_bytes(content)
    else:
        with h5py.File(path, "r+") as file:
            text = json.dumps(_changed(json.loads(file.attrs["pymc_xbx_contents"]), rng))
            file.attrs["pymc_xbx_contents"] = text
            file.attrs["pymc_xbx_sha256"] = hashlib.sha256(text.encode()).hexdigest()
    report = unclear(lambda: xbx.load(path), ValueError)
    path.unlink()
    return report and f"seed {seed}\n{report}"
