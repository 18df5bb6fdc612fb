"""Running nutpie, with the settings that the benchmarks chose. See docs/reference/sampling.md."""

import contextlib
import dataclasses
import inspect
import logging
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from importlib.metadata import version

import numpy as np
import xarray as xr

from pymc_xbx import _compat
from pymc_xbx._compat import InferenceData, Seed
from pymc_xbx.sampling import results
from pymc_xbx.sampling.lock import graph_work, single_blas_thread
from pymc_xbx.sampling.rescaling import Rescaled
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
    min_depth: int = 0  # each path is doubled this often before a turn may end it
    thinning: int = 1  # the iterations for each draw


def _low_rank() -> dict[str, object]:
    import nutpie

    if "adaptation" in inspect.signature(nutpie.sample).parameters:
        return {"adaptation": "low_rank"}
    return {"low_rank_modified_mass_matrix": True}


def _for_nutpie(target: Target, rescaled: Rescaled) -> object:
    """A compiled model that stores the model's vector and the log-Jacobian, as ``z``."""
    from nutpie.compile_pymc import CompiledPyMCModel

    size = target.vector.size
    fields: dict = dict.fromkeys(field.name for field in dataclasses.fields(CompiledPyMCModel))
    fields.update(
        compiled_logp_func=rescaled.density.code,
        compiled_expand_func=rescaled.store,
        initial_point_func=target.starter(rescaled),
        user_data=rescaled.density.data,
        n_expanded=size + 1,
        shape_info=(["z"], [slice(0, size + 1)], [(size + 1,)]),
        dims={},
        _n_dim=size,
        _shapes={"z": (size + 1,)},
        _coords={},
    )
    return CompiledPyMCModel(**fields)


def _run(target: Target, rescaled: Rescaled, **options: object) -> tuple[InferenceData, bool]:
    """nutpie's result, and whether Ctrl-C cut it short."""
    import nutpie

    def collected(collect: Callable[[], InferenceData]) -> InferenceData:
        with graph_work():
            warnings.filterwarnings("ignore", "More chains")  # ArviZ's, of an empty warm-up
            return collect()

    def is_finished() -> bool:
        with contextlib.suppress(TimeoutError):  # which is how nutpie 0.16 says no
            return running.is_finished
        return False

    with single_blas_thread:  # the chains fill the cores
        running = nutpie.sample(_for_nutpie(target, rescaled), blocking=False, **options)
        try:
            while not is_finished():  # other threads may work on their graphs meanwhile
                time.sleep(0.002)
            return collected(running.wait), False
        except KeyboardInterrupt:
            try:
                return collected(running.abort), True
            except (ValueError, RuntimeError, AssertionError):  # no chain had begun
                raise KeyboardInterrupt from None
        except BaseException:
            with contextlib.suppress(RuntimeError, ValueError):
                running.cancel()
            raise


def _finished(trace: InferenceData) -> dict[str, xr.Dataset]:
    """As PyMC does after Ctrl-C: the most draws that some of the chains all have."""
    names = ("posterior", "sample_stats", "warmup_posterior", "warmup_sample_stats")
    groups = {name: x for name in names if (x := _compat.group(trace, name)) is not None}
    if "logp" not in groups.get("sample_stats", ()):
        raise KeyboardInterrupt
    lengths = groups["sample_stats"]["logp"].notnull().sum("draw").to_numpy()
    length = max(lengths, key=lambda n: n * np.sum(lengths >= n))
    if not length:
        raise KeyboardInterrupt
    groups = {name: x.isel(chain=lengths >= length) for name, x in groups.items()}
    return groups | {name: groups[name].isel(draw=slice(length)) for name in names[:2]}


def _thinned(groups: dict[str, xr.Dataset], step: int) -> dict[str, xr.Dataset]:
    """A draw counts as divergent if any iteration that it stands for was."""
    diverging = groups["sample_stats"]["diverging"].to_numpy()
    kept = np.arange(0, diverging.shape[1], step)
    statistics = groups["sample_stats"].isel(draw=kept)
    statistics["diverging"][:] = np.logical_or.reduceat(diverging, kept, axis=1)
    posterior = groups["posterior"].isel(draw=slice(None, None, step))  # a view, and no copy
    return groups | {"posterior": posterior, "sample_stats": statistics}


def sample(target: Target, settings: Settings) -> InferenceData:
    """A fit of the same form as that of ``pm.sample``."""
    is_small, iterations = target.is_small, settings.draws * settings.thinning
    log.info(
        f"NUTS by nutpie, with a {'low-rank' if is_small else 'diagonal'} mass matrix and "
        f"target_accept={settings.target_accept}: {settings.chains} chain(s) of {settings.tune} + "
        f"{iterations} iterations on {settings.cores} core(s)."
        + (f" One in {settings.thinning} is kept." if settings.thinning > 1 else "")
    )
    seeds = np.random.default_rng(settings.random_seed).integers(2**31, size=2).tolist()
    common = {"cores": settings.cores} | (_low_rank() if is_small else {})
    with graph_work():
        rescaled = target.rescaled()
    began = time.perf_counter()
    if target.effects:
        pilot, stopped = _run(
            target, rescaled, seed=seeds[0], progress_bar=False, **common | _PILOT
        )
        if stopped:
            raise KeyboardInterrupt
        with graph_work():
            rescaled = target.rescaled(np.concatenate(pilot["posterior"]["z"].to_numpy()[..., :-1]))
    trace, _ = _run(
        target,
        rescaled,
        draws=iterations,
        tune=settings.tune,
        chains=settings.chains,
        seed=seeds[1],
        target_accept=settings.target_accept,
        mindepth=settings.min_depth,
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
    theirs, groups = _thinned(_finished(trace), settings.thinning), {}
    with graph_work():
        for prefix in ("", "warmup_")[: 1 + settings.keep_warmup]:
            if f"{prefix}posterior" in theirs:
                stored, name = theirs[f"{prefix}posterior"]["z"].to_numpy(), f"{prefix}sample_stats"
                groups[f"{prefix}posterior"] = results.posterior(target.vector, stored[..., :-1])
                groups[name] = results.statistics(theirs[name], stored[..., -1])
        return results.as_fit(target.vector, groups, theirs["posterior"].attrs | attributes)
