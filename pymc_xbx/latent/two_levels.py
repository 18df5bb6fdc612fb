"""Quadrature over the factor with the most effects, inside Laplace's approximation for the others.

Given the outer effects ``v``, the groups of the inner factor are independent, and each has its own
rule. The logarithm ``h`` of their product with the prior of ``v`` is nearly quadratic, as outer
effects have many rows. So the log-likelihood is ``h`` at its peak, less half the log-determinant of
its curvature ``H``. Derivatives of ``h`` are moments over each group's nodes (Louis, 1982).
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pymc_xbx.latent import integrals
from pymc_xbx.latent.effect import Effect
from pymc_xbx.latent.integrals import Conditional, Evaluation, Gradient
from pymc_xbx.latent.integrand import Integrand, Local, Peak, local_at
from pymc_xbx.latent.layout import Layout
from pymc_xbx.latent.precision import Pattern, Precision, from_matrix
from pymc_xbx.latent.quadrature import Effort, Points, Terms

_BLOCK = 2**14
_MOST_PAIRS = 2 * 10**7
_SETTLED = 1e-8  # twice the gain that a further step promises
_MOST_GAIN = 0.5  # of a last step that is not taken, but reckoned with
_MOST_STEPS, _LONGEST_STRIDE = 25, 2.0

Linked = tuple[
    NDArray, NDArray
]  # matrices by inner group and outer effect, as a `Pattern` has them


class Nesting:
    """The first effect and the others. A *link* is a group with an outer effect of its rows."""

    def __init__(self, effects: list[Effect], units: NDArray | None = None) -> None:
        self.inner, self.outer = Layout(effects[:1]), Layout(effects[1:], units)
        self.index, size = effects[0].index, max(self.outer.indexed, 1)
        keys = self.index[:, None] * size + self.outer.places
        keys, of_rows = np.unique(keys.ravel(), return_inverse=True)
        self.of_rows: NDArray = of_rows.reshape(self.outer.places.shape)
        shape = effects[0].structure.shape[0], self.outer.indexed
        self.links = Pattern(keys // size, keys % size, shape)
        self.are_few = np.sum(np.diff(self.links.starts) ** 2.0) <= _MOST_PAIRS
        if self.are_few:
            self.outer.sparsity_with(self.links)

    def gathered(self, loadings: NDArray, slopes: NDArray) -> Linked:
        """Each group's gradient in the outer effects, for stacks of slopes by predictor and row."""
        entries, bases = [], []
        for own in slopes:
            by_row = np.einsum("rnj,rn->nj", loadings, own)
            indexed, of_bases = np.split(by_row, [self.of_rows.shape[1]], axis=1)
            entries.append(np.bincount(self.of_rows.ravel(), indexed.ravel(), len(self.links.rows)))
            bases.append(self.inner.by_group(of_bases))
        return np.array(entries, float), np.array(bases)

    def scaled(self, linked: Linked, factors: NDArray) -> Linked:
        """Times a factor for each matrix and group."""
        return linked[0] * factors[:, self.links.rows], linked[1] * factors[..., None]

    def of_row(self, entries: NDArray, bases: NDArray) -> NDArray:
        """One such matrix, by row and outer column."""
        return np.hstack([entries[self.of_rows], bases[self.index]])


class _Level(NamedTuple):
    """What the rules show at one value of the outer effects. Most arrays are by node first."""

    effects: NDArray
    inner: Integrand
    peak: Peak
    terms: list[Terms]
    nodes: NDArray  # the inner effects, by node, group and effect
    shares: NDArray  # by node and group
    rows: Local  # with the derivatives in the predictors that have outer effects
    pulls: Linked  # by node: the gradient of each group's rows, less its mean
    height: float
    gradient: NDArray
    precision: Precision


class TwoLevels:
    """``inner`` and ``outer`` have the same linear predictors, which are without any effects."""

    def __init__(self, nesting: Nesting, inner: Integrand, outer: Integrand, order: int) -> None:
        self.nesting, self.inner, self.outer, self.order = nesting, inner, outer, order

    def _at_nodes(self, inner: Integrand, nodes: NDArray, blocks: list[slice]) -> Local:
        """With each field by node first."""
        random, found = self.nesting.outer.random, list[NDArray]()
        for chosen in blocks:
            local = local_at(inner.responses, inner.moved(inner.shifts_at(nodes[chosen])), random)
            found = found or [np.empty((len(nodes), *x.shape[:-2], x.shape[-1])) for x in local]
            for whole, part in zip(found, local, strict=True):
                whole[chosen] = np.moveaxis(part, -2, 0)
        return Local(found[0], *(np.nan_to_num(x, False, 0, 0, 0) for x in found[1:]))

    def _level(self, effects: NDArray, start: NDArray) -> _Level | None:
        nesting, outer, layout = self.nesting, self.outer, self.nesting.outer
        etas = outer.moved(outer.shifts(effects))
        inner = Integrand(
            outer.responses, nesting.inner, etas, self.inner.loadings, self.inner.prior
        )
        if (peak := inner.peak(start) or inner.peak(0 * start)) is None:
            return None
        points = Points(nesting.inner, peak.precision, Effort(self.order))
        blocks = points.blocks(_BLOCK)
        nodes, log_weights = points.at(peak.scores, slice(None))
        rows = self._at_nodes(inner, nodes.T, blocks)
        logs = nesting.inner.by_group(rows.values.T) + log_weights
        totals = np.logaddexp.reduce(logs, axis=1)
        shares = np.exp(logs.T - totals)
        pulls = nesting.gathered(outer.loadings, rows.scores[:, layout.random])
        entries, bases = (x.sum(axis=0) for x in nesting.scaled(pulls, shares))
        pulls = pulls[0] - entries, pulls[1] - bases
        # The mean curvature of the prior and the rows, less the covariance of their gradient.
        weights = np.einsum("kn,kprn->prn", shares[:, nesting.index], rows.curvatures)
        curvature = layout.curvature(outer.loadings, weights[layout.random], outer.prior)
        lost = nesting.links.gram(layout.sparsity, pulls, nesting.scaled(pulls, -shares))
        gradient = np.r_[np.bincount(nesting.links.effects, entries, layout.indexed), bases.sum(0)]
        pull = layout.prior_pull(outer.prior, effects)
        height = float(totals.sum() - effects @ pull / 2)
        precision = Precision(layout.sparsity, curvature.plus(lost))
        terms = [Terms(points.nodes[k], logs[:, k], rows.scores[k].swapaxes(0, 1)) for k in blocks]
        of_groups = inner, peak, terms, nodes.T.reshape(*shares.shape, -1), shares, rows, pulls
        return _Level(effects, *of_groups, height, gradient - pull, precision)

    def _peak(self, start: NDArray) -> _Level | None:
        """By Newton's method."""
        inner, effects = np.split(start, [self.nesting.inner.size])
        level = self._level(effects, inner)
        if level is None or not np.isfinite(level.height):
            return None
        for _ in range(_MOST_STEPS):
            step = level.precision.solve(level.gradient)
            if (gain := step @ level.gradient) < _SETTLED:
                break
            stride = np.abs(self.outer.shifts(step) / self.outer.units[:, None]).max()
            step *= _LONGEST_STRIDE / max(stride, _LONGEST_STRIDE)
            for length in (1, 0.3, 0.1, 0.01):
                trial = self._level(level.effects + length * step, level.peak.scores)
                # A last step may gain less than the error of the rules.
                if trial is not None and (trial.height > level.height or gain < 0.01):
                    break
            else:
                break
            level = trial
        return level

    def _conditional(self, level: _Level) -> Conditional:
        """The normal law with the moments that the rules and the curvature give."""
        links, (_, groups, width) = self.nesting.links, level.nodes.shape
        means = np.einsum("kg,kgi->gi", level.shares, level.nodes)
        distances = (level.nodes - means) * level.shares[..., None]
        blocks = integrals.precisions(np.einsum("kgi,kgj->gij", distances, level.nodes - means))
        # The slopes of the inner effects' means in the outer effects, by effect and then by group.
        indexed = np.einsum("kli,kl->il", distances[:, links.rows], level.pulls[0])
        bases = np.einsum("kgi,kgj->igj", distances, level.pulls[1])
        parts = [sparse.hstack([links.matrix(x), y]) for x, y in zip(indexed, bases, strict=True)]
        slopes = sparse.vstack(parts, "csr")[np.arange(groups * width).reshape(width, -1).T.ravel()]
        inner = sparse.bsr_array((blocks, np.arange(groups), np.arange(groups + 1))).tocsr()
        cross = -inner @ slopes
        outer = level.precision.as_matrix() - slopes.T @ cross
        whole = sparse.block_array([[inner, cross], [cross.T, outer]], format="csr")
        precision = from_matrix(whole, len(level.precision.reduced))
        return Conditional(np.r_[means.ravel(), level.effects], precision)

    def evaluate(self, start: NDArray) -> Evaluation | None:
        if (level := self._peak(start)) is None:
            return None
        nesting, outer, layout, rows = self.nesting, self.outer, self.nesting.outer, level.rows
        links, random, by_group = nesting.links, layout.random, nesting.inner.by_group
        within = integrals.evaluate(level.inner, level.peak, level.terms)
        solved = links.spread(level.precision, *level.pulls)
        spread = layout.spread(level.precision, outer.loadings)
        variances = np.einsum("rnl,snl->rsn", spread, outer.loadings)
        shares = level.shares[:, nesting.index]

        def following(by_node: NDArray) -> NDArray:
            """The part of the gradient of a group's mean that comes from the nodes' shares."""
            centred = by_node - (level.shares * by_node).sum(axis=0)
            return centred[:, None, nesting.index] * rows.scores

        # The gradient of the log-determinant, by node, predictor and row.
        traces = by_group(np.einsum("rsn,krsn->nk", variances, rows.curvatures[:, random])).T
        traces -= [np.bincount(links.rows, x, traces.shape[1]) for x in solved[0] * level.pulls[0]]
        traces -= np.einsum("kgj,kgj->kg", solved[1], level.pulls[1])
        scores = rows.scores[:, random] * shares[:, None]
        reached, in_outer = np.empty(scores.shape), np.zeros(spread.shape)
        for k, parts in enumerate(zip(*solved, strict=True)):
            by_column = nesting.of_row(*parts)
            reached[k] = np.einsum("rnj,nj->rn", outer.loadings, by_column)
            in_outer += scores[k, ..., None] * by_column
        slopes = (np.einsum("rsn,kprsn->kpn", variances, rows.thirds) - following(traces)) / 2
        slopes -= np.einsum("krn,kprn->kpn", reached, rows.curvatures)

        # What a move of the peak is worth. It also makes up for the last step, which was not taken.
        pull = layout.prior_pull(outer.prior, level.effects)
        left = outer.pulled(within.gradient.by_row[random]) - pull
        bending = outer.pulled(np.einsum("kn,kpn->pn", shares, slopes)[random])
        slopes_in_outer = np.column_stack([left + bending, left, level.gradient])
        # The search ends where its own gradient is zero, so its `next_step` is the better guess.
        worth, last_step, next_step = level.precision.solve(slopes_in_outer).T
        shifts = outer.shifts(worth)
        slopes += following(by_group(np.einsum("rn,krn->nk", shifts, rows.scores[:, random])).T)
        slopes -= np.einsum("rn,kprn->kpn", shifts, rows.curvatures)
        slopes *= shares[:, None]
        by_row = within.gradient.by_row + slopes.sum(axis=0)

        in_inner = within.gradient.in_loadings[0][1] + sum(
            x[nesting.inner.random, :, None] * node[nesting.index]
            for x, node in zip(slopes, level.nodes, strict=True)
        )
        curvatures = np.einsum("kn,krsn->rsn", shares, rows.curvatures[:, random])
        in_outer += by_row[random, :, None] * layout.of_rows(level.effects)
        in_outer += scores.sum(axis=0)[..., None] * layout.of_rows(worth)
        in_outer -= np.einsum("rsn,snj->rnj", curvatures, spread)
        of_prior = integrals.in_prior(layout, level.precision, level.effects, worth)
        if not abs(gain := (left / 2 + bending) @ last_step) < _MOST_GAIN:
            return None  # the peak was not found, as the nodes are too few for this point
        return Evaluation(
            within.value - level.effects @ pull / 2 + level.precision.log_volume + gain,
            Gradient(
                by_row,
                [(nesting.inner, in_inner), (layout, in_outer)],
                np.r_[within.gradient.in_prior, of_prior],
            ),
            np.r_[level.peak.scores, level.effects + next_step],
            lambda: self._conditional(level),
        )
