"""Running nutpie, with the settings that the benchmarks chose. See docs/performance.md."""

import contextlib
import inspect
import logging
import threading
import time
import warnings
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from pymc_xbx import _compat
from pymc_xbx._compat import Fit, Seed
from pymc_xbx.sampling.modes import Modes
from pymc_xbx.sampling.results import as_fit
from pymc_xbx.sampling.target import Target

# A child of PyMC's, so that it shows and is silenced along with PyMC's own lines.
log = logging.getLogger("pymc.xbx")
_PILOT = {"tune": 120, "draws": 10, "chains": 2, "maxdepth": 6}


@dataclass(frozen=True)
class Settings:
    draws: int
    tune: int
    chains: int
    cores: int
    target_accept: float
    random_seed: Seed = None
    progressbar: bool = True
    keep_warmup: bool = False
    thin: int = 1  # iterations for each draw that is kept


def _low_rank() -> dict[str, Any]:
    import nutpie

    if "adaptation" in inspect.signature(nutpie.sample).parameters:
        return {"adaptation": "low_rank"}
    return {"low_rank_modified_mass_matrix": True}


def _run(target: Target, modes: Modes | None, **options: Any) -> tuple[Fit, bool]:
    """nutpie's result, and whether Ctrl-C cut it short."""
    import nutpie

    def initial_point(seed: int) -> NDArray:
        rng = np.random.default_rng(seed)
        if modes is None:
            return target.start + rng.uniform(-1, 1, len(target.start))
        with lock:  # each chain asks from its own thread
            return target.from_noncentred(modes.vector(rng))

    lock = threading.Lock()
    compiled = target.gradient.for_nutpie(initial_point)
    with threadpool_limits(1, user_api="blas"), warnings.catch_warnings():  # chains fill the cores
        warnings.filterwarnings("ignore", "More chains")  # ArviZ's, of an empty warm-up
        running = nutpie.sample(compiled, blocking=False, **options)
        try:
            return running.wait(), False
        except KeyboardInterrupt:
            try:
                return running.abort(), True
            except (ValueError, RuntimeError, AssertionError):  # no chain had begun
                raise KeyboardInterrupt from None
        except BaseException:
            with contextlib.suppress(Exception):
                running.cancel()
            raise


def _finished(trace: Fit, thin: int) -> dict[str, xr.Dataset]:
    """As PyMC does after Ctrl-C: the most draws that some of the chains all have."""
    names = ("posterior", "sample_stats", "warmup_posterior", "warmup_sample_stats")
    groups = {name: x for name in names if (x := _compat.group(trace, name)) is not None}
    if "logp" not in groups.get("sample_stats", ()):
        raise KeyboardInterrupt
    lengths = groups["sample_stats"]["logp"].notnull().sum("draw").to_numpy() // thin * thin
    length = max(lengths, key=lambda n: n * np.sum(lengths >= n))
    if not length:
        raise KeyboardInterrupt
    groups = {name: x.isel(chain=lengths >= length) for name, x in groups.items()}
    diverging = groups["sample_stats"]["diverging"].to_numpy()[:, :length]
    groups |= {name: groups[name].isel(draw=slice(thin - 1, length, thin)) for name in names[:2]}
    # A divergence between two kept draws still counts.
    kept = ("chain", "draw"), diverging.reshape(len(diverging), -1, thin).any(axis=-1)
    return groups | {"sample_stats": groups["sample_stats"].assign(diverging=kept)}


def sample(target: Target, settings: Settings, modes: Modes | None = None) -> Fit:
    """A fit of the same form as that of ``pm.sample``."""
    is_small = target.is_small
    log.info(
        f"NUTS by nutpie, with a {'low-rank' if is_small else 'diagonal'} mass matrix and "
        f"target_accept={settings.target_accept}: {settings.chains} chain(s) of {settings.tune} + "
        f"{settings.draws * settings.thin} iterations on {settings.cores} core(s)."
    )
    seeds = np.random.default_rng(settings.random_seed).integers(2**31, size=2).tolist()
    common = {"cores": settings.cores} | (_low_rank() if is_small else {})
    began = time.perf_counter()
    if target.scales:
        pilot, stopped = _run(target, modes, seed=seeds[0], progress_bar=False, **common | _PILOT)
        if stopped:
            raise KeyboardInterrupt
        target.learn_scales(pilot["posterior"]["z"].to_numpy())
    trace, _ = _run(
        target,
        modes,
        draws=settings.draws * settings.thin,
        tune=settings.tune,
        chains=settings.chains,
        seed=seeds[1],
        target_accept=settings.target_accept,
        progress_bar=settings.progressbar,
        save_warmup=settings.keep_warmup,
        **common,
    )
    attributes = {
        "inference_library": "nutpie",
        "inference_library_version": version("nutpie"),
        "sampling_time": time.perf_counter() - began,
        "tuning_steps": settings.tune,
    }
    groups = {
        n: x
        for n, x in _finished(trace, settings.thin).items()
        if settings.keep_warmup or "warmup" not in n
    }
    return as_fit(target, groups, attributes)
