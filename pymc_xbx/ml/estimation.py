"""From a likelihood to the findings of a fit: its maximum, and the errors of the estimates."""

from dataclasses import astuple, replace
from typing import Any, NamedTuple

import numpy as np

from pymc_xbx.design.likelihood import Likelihood
from pymc_xbx.design.model import Design
from pymc_xbx.design.starts import mixture_starts
from pymc_xbx.design.variables import Variable, named
from pymc_xbx.inference.freedom import Freedom
from pymc_xbx.inference.inference import Inference
from pymc_xbx.latent.marginal import Marginal
from pymc_xbx.ml import messages, profiles, search, smooths, terms
from pymc_xbx.ml.findings import FamilyFacts, Findings
from pymc_xbx.ml.mixed import outcome
from pymc_xbx.ml.mixed import search as mixed_search
from pymc_xbx.ml.mixed.effects import on_links
from pymc_xbx.ml.restricted import Restriction, restrict
from pymc_xbx.ml.robust import Robust
from pymc_xbx.ml.search import Maximum


class Options(NamedTuple):
    small_sample: bool
    reml: bool
    expected: bool  # whether the errors are from the expected information
    max_iter: int
    nodes: int | None


def _is_improper(design: Design, likelihood: Likelihood, maximum: Maximum) -> bool:
    """Whether the search of a single law failed, or took a constant scatter to zero."""
    scatter = maximum.runaway[likelihood.slices[likelihood.place_of_scatter]]
    is_lost = maximum.status == "not converged" or (len(scatter) == 1 and scatter.all())
    # A parameter that can run to infinity turns the law into another, which the message names.
    for name in design.family.traits.diverging:
        is_lost = is_lost and likelihood.etas(maximum.theta)[likelihood.place(name)].max() < 3
    return bool(is_lost) and design.family.components == 1


def _restriction(
    design: Design, likelihood: Likelihood, maximum: Maximum, options: Options
) -> Restriction | None:
    is_improper = _is_improper(design, likelihood, maximum)
    if not likelihood.bases[0].shape[1] or (maximum.status == "not converged" and not is_improper):
        return None
    rough = search.rough_start(likelihood, design.family) if design.family.components == 1 else None
    needs_level = not (options.reml or is_improper)  # as the errors can then come from elsewhere
    return restrict(likelihood, maximum, rough, is_improper, options.max_iter, needs_level)


def _inference(
    likelihood: Likelihood, maximum: Maximum, restriction: Restriction | None, small_sample: bool
) -> tuple[Inference, Any, Maximum]:
    """With the surface that it is from, and the maximum of that."""
    estimate = maximum.coefficients
    if restriction is not None:
        inference = restriction.inference(estimate)
        if not small_sample:
            inference = replace(inference, freedom=Freedom(), widening=None, scaling=None)
        return inference, restriction.surface, restriction.maximum
    inference = Inference(estimate, estimate, maximum.root, is_normal=likelihood.is_normal)
    if small_sample:  # with no restricted likelihood, as for a linear model
        size = likelihood.bases[0].shape[1]
        left = max(likelihood.sample_size - size, 1)
        sizes = [x.shape[0] - 1 for x in getattr(likelihood, "structures", ()) if x.is_exchangeable]
        root = maximum.root * np.sqrt(likelihood.sample_size / left)
        inference = replace(inference, root=root, freedom=Freedom(min([left, *sizes]), size))
    return inference, likelihood, maximum


def findings_of(
    design: Design,
    stamp: dict[str, str],
    likelihood: Likelihood,
    variables: list[Variable],
    robust: Robust | None,
    options: Options,
) -> Findings:
    marginal = likelihood if isinstance(likelihood, Marginal) else None
    if marginal:
        maximum, error = mixed_search.maximise(marginal, design, options.nodes, options.max_iter)
    else:
        splits = mixture_starts(design, design.observed.counted)
        maximum = search.maximise(
            likelihood, design.family, splits, options.max_iter, options.expected
        )
    is_improper = _is_improper(design, likelihood, maximum)
    is_restricted = options.reml or (options.small_sample and is_improper)
    restriction, method = None, "ml"
    # The working model follows one precision, so in a mixture it would favour one component.
    if is_restricted or (options.small_sample and robust is None and design.family.components == 1):
        restriction = _restriction(design, likelihood, maximum, options)
    if is_restricted and restriction is not None:
        maximum, method = restriction.maximum, "reml" if options.reml else "restricted"
    elif options.reml:
        maximum = search.assessed(likelihood, search.Climb(np.nan, False, maximum.theta))
    if marginal:
        maximum = outcome.on_boundary(marginal, maximum)

    labels = [label for variable in variables for label in variable.labels]
    if robust is not None and maximum.status != "not converged":
        inference = robust.inference(likelihood, maximum, labels, options.small_sample)
        surface: Any = likelihood if restriction is None else restriction.surface
        centre = maximum
    else:
        inference, surface, centre = _inference(
            likelihood, maximum, restriction, options.small_sample
        )
    inference = profiles.with_profiles(inference, surface, centre)

    effects, count = None, len(labels)
    if marginal:
        curved_at = maximum.theta if restriction is None else restriction.curved_at
        effects = outcome.effect_findings(
            marginal, inference.estimate, inference.centre, curved_at, error
        )
    common = replace(maximum, runaway=maximum.runaway[:count], root=maximum.root[:count])
    params = named(variables, maximum.coefficients[:count])
    status, words = maximum.status, messages.message(design, common, params, likelihood.predictors)
    reported, runaway = search.reported(likelihood, maximum), maximum.runaway
    if effects is not None:
        reported[count:] = on_links(effects.structures, maximum.coefficients)[count:]
        status, words = outcome.verdict(effects, maximum, words)
        runaway = runaway | ~np.isfinite(reported)
    if method == "restricted" and status != "separation":
        words = words.replace(messages.CONVERGED, "").replace(messages.VALID, "")
        status, words = "boundary", f"{messages.NO_MAXIMUM} {words}".strip()
    roots = terms.column_roots(likelihood)
    tests, edf = dict[str, tuple | None](), dict[str, float]()
    if restriction is not None and robust is None and runaway[: len(roots[0])].any():
        for name, matrix in terms.hypotheses(variables, roots[:1]).items():
            matrix = np.pad(matrix, ((0, 0), (0, len(runaway) - count)))
            tests[name] = astuple(restriction.deviance_test(matrix, options.max_iter))
    if marginal and effects and effects.bases and status != "not converged":
        points = inference.estimate, inference.centre, inference.freedom.most
        edf, of_smooths = smooths.freedoms_and_tests(design, marginal, variables, *points)
        straight = (x for own in design.regressions for term in own.smooths for x in term.straight)
        tests |= dict.fromkeys(straight) | of_smooths
    followed = [] if effects else inference.places("vanishing")
    return Findings(
        FamilyFacts.of(design.family),
        design.formulas,
        stamp,
        likelihood.sample_size,
        len(likelihood.y),
        likelihood.predictors,
        roots,
        [*variables, *(effects.variables if effects else ())],
        [design.parameters[name].label for name in design.family.traits.of_components],
        inference,
        runaway,
        reported,
        restriction.llf if restriction and options.reml else maximum.llf,
        status,
        words,
        method,
        robust.kind if robust else "nonrobust",
        robust.title if robust else None,
        robust.rank + 1 if robust else None,
        profiles.has_wild_draws(likelihood, inference, followed),
        effects,
        np.linalg.norm(maximum.root, axis=1) * (centre.runaway & ~runaway),
        tests,
        edf,
    )
