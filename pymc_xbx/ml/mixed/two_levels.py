"""Quadrature over the factor with the most effects, inside Laplace's approximation for the others.

Given the outer effects ``v``, the groups of the inner factor are independent, and each has its own
rule. The logarithm ``h`` of their product with the prior of ``v`` is nearly quadratic, as outer
groups are large. So the log-likelihood is ``h`` at its peak, less half the log-determinant of its
curvature ``H``. Derivatives of ``h`` are moments over each group's nodes (Louis, 1982).
"""

import copy
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse, special

from pymc_xbx.design.likelihood import Likelihood
from pymc_xbx.ml.mixed import integrals
from pymc_xbx.ml.mixed.factors import FactorRows
from pymc_xbx.ml.mixed.integrals import Conditional, Evaluation
from pymc_xbx.ml.mixed.integrand import Integrand, Layout, Local, Peak
from pymc_xbx.ml.mixed.precision import Precision, entries, inverse_root
from pymc_xbx.numerics.quadrature.hermite import rule

_BLOCK = 2**14
_MOST_PAIRS = 2 * 10**7
_SETTLED = 1e-6  # twice the gain that a further step promises
_MOST_STEPS, _LONGEST_STRIDE = 50, 2.0


class Links:
    """Each link is an inner group with one of the outer effects that its rows have."""

    def __init__(self, factors: list[FactorRows]) -> None:
        self.inner, self.outer = Layout(factors[:1]), Layout(factors[1:])
        self.index, size = factors[0].index, self.outer.size
        keys, of_rows = np.unique(
            self.index[:, None] * size + self.outer.places, return_inverse=True
        )
        self.of_rows, (self.groups, self.effects) = (
            of_rows.reshape(len(self.index), -1),
            divmod(keys, size),
        )
        self.are_few = np.sum(np.bincount(self.groups) ** 2.0) <= _MOST_PAIRS

    def pairs(self) -> sparse.coo_array:
        """The links that share a group."""
        places = np.arange(len(self.groups)), self.groups
        members = sparse.csr_array((np.ones(len(self.groups)), places))
        return (members @ members.T).tocoo()


class _Level(NamedTuple):
    """What the rules show at one value of the outer effects. Most arrays are by node first."""

    effects: NDArray
    inner: Integrand
    peak: Peak
    outer: Integrand
    nodes: NDArray  # the inner effects, by node, group and effect
    shares: NDArray  # by node and group
    rows: Local  # with the derivatives in the predictors that have outer effects
    pulls: NDArray  # by node and link: the gradient of the group's rows, less its mean
    height: float
    gradient: NDArray
    curvature: sparse.csr_array


class TwoLevels:
    def __init__(self, likelihood: Likelihood, links: Links) -> None:
        self.likelihood, self.links, self.pairs = likelihood, links, links.pairs()

    def _at_nodes(
        self, inner: Integrand, outer: Integrand, nodes: NDArray, effects: NDArray
    ) -> list[NDArray]:
        """The fields of a `Local`, each by node first."""
        index, found = self.links.index, []
        for block in np.array_split(nodes, min(1 + len(nodes) * len(index) // _BLOCK, len(nodes))):
            etas, moved = np.repeat(outer.etas[:, None], len(block), axis=1), copy.copy(outer)
            etas[self.links.inner.random] += np.einsum(
                "rnj,knj->rkn", inner.loadings, block[:, index]
            )
            moved.etas = etas.reshape(len(etas), -1)
            fields = (x.reshape(*x.shape[:-1], len(block), -1) for x in moved.local(effects))
            found.append([np.moveaxis(x, -2, 0) for x in fields])
        return [np.concatenate(parts) for parts in zip(*found, strict=True)]

    def _level(
        self,
        etas: NDArray,
        roots: tuple[NDArray, NDArray],
        order: int,
        effects: NDArray,
        start: NDArray,
    ) -> _Level | None:
        links, index = self.links, self.links.index
        outer, moved = Integrand(self.likelihood, links.outer, etas, roots[1]), etas.copy()
        moved[links.outer.random] += outer.shifts(effects)
        inner = Integrand(self.likelihood, links.inner, moved, roots[0])
        if (peak := inner.peak(start) or inner.peak(0 * start)) is None:
            return None
        points, log_weights = rule(order, links.inner.shape[1])
        spreads = np.einsum("gij,kj->kgi", peak.precision.roots, points)
        nodes = peak.scores.reshape(links.inner.shape) + spreads
        values, *derivatives = self._at_nodes(inner, outer, nodes, effects)
        logs = links.inner.by_group(values.T).T + log_weights[:, None] - (nodes**2).sum(axis=2) / 2
        totals = special.logsumexp(logs, axis=0)
        shares = np.exp(logs - totals)
        rows = Local(values, *(np.nan_to_num(x, False, 0, 0, 0) for x in derivatives))
        by_row = (
            np.einsum("rnj,rn->nj", outer.loadings, x[links.outer.random]) for x in rows.scores
        )
        pulls = np.array([np.bincount(links.of_rows.ravel(), x.ravel()) for x in by_row])
        means = np.einsum("kl,kl->l", shares[:, links.groups], pulls)
        pulls -= means
        curvatures = np.einsum("kn,kprn->prn", shares[:, index], rows.curvatures)[
            links.outer.random
        ]
        parts = np.einsum("rnj,rsn,snl->njl", outer.loadings, curvatures, outer.loadings)
        return _Level(
            effects,
            inner,
            peak,
            outer,
            nodes,
            shares,
            rows,
            pulls,
            float(totals.sum() + peak.precision.log_volume - effects @ effects / 2),
            np.bincount(links.effects, means, len(effects)) - effects,
            self._curvature(parts, pulls * np.sqrt(shares[:, links.groups])),
        )

    def _curvature(self, parts: NDArray, pulls: NDArray) -> sparse.csr_array:
        """The mean curvature of the prior and the rows, less the covariance of their gradient."""
        links, (first, second), size = self.links, self.pairs.coords, self.links.outer.size
        places = np.broadcast_arrays(links.outer.places[:, :, None], links.outer.places[:, None, :])
        of_rows = sparse.csr_array((parts.ravel(), [x.ravel() for x in places]), (size, size))
        lost = (
            sum(x[first] * x[second] for x in pulls),
            (links.effects[first], links.effects[second]),
        )
        matrix = of_rows - sparse.csr_array(lost, (size, size))
        return (matrix + matrix.T) / 2 + sparse.eye_array(size, format="csr")

    def _peak(
        self, etas: NDArray, roots: tuple[NDArray, NDArray], order: int, start: NDArray
    ) -> _Level | None:
        """By Newton's method."""
        inner, effects = np.split(start, [self.links.inner.size])
        level = self._level(etas, roots, order, effects, inner)
        if level is None or not np.isfinite(level.height):
            return None
        for _ in range(_MOST_STEPS):
            root = inverse_root(level.curvature)[0]
            step = root @ (root.T @ level.gradient)
            if (gain := step @ level.gradient) < _SETTLED:
                break
            stride = np.abs(level.outer.shifts(step) / level.outer.units[:, None]).max()
            step *= _LONGEST_STRIDE / max(stride, _LONGEST_STRIDE)
            for length in (1, 0.3, 0.1, 0.01):
                trial = self._level(
                    etas, roots, order, level.effects + length * step, level.peak.scores
                )
                # A last step may gain less than the error of the rules.
                if trial is not None and (trial.height > level.height or gain < 0.01):
                    break
            else:
                break
            level = trial
        return level

    def _conditional(self, level: _Level) -> Conditional:
        """The normal law with the moments that the rules and the curvature give."""
        links, (groups, width) = self.links, self.links.inner.shape
        means = np.einsum("kg,kgi->gi", level.shares, level.nodes)
        distances = (level.nodes - means) * level.shares[..., None]
        blocks = integrals.precisions(np.einsum("kgi,kgj->gij", distances, level.nodes - means))
        slopes = np.einsum("kli,kl->li", distances[:, links.groups], level.pulls)
        places = (
            (width * links.groups[:, None] + np.arange(width)).ravel(),
            links.effects.repeat(width),
        )
        shape = groups * width, links.outer.size
        regression = sparse.csr_array((-slopes.ravel(), places), shape)
        weighted = -np.einsum("lij,lj->li", blocks[links.groups], slopes)
        cross = sparse.csr_array((weighted.ravel(), places), shape)
        rest = sparse.vstack([cross, level.curvature + regression.T @ cross], format="csr")
        return Conditional(np.r_[means.ravel(), level.effects], Precision(blocks, rest))

    def evaluate(
        self, etas: NDArray, roots: tuple[NDArray, NDArray], order: int, start: NDArray
    ) -> Evaluation | None:
        """``roots`` are those of the covariances of a row's inner and outer effects."""
        if (level := self._peak(etas, roots, order, start)) is None:
            return None
        links, outer, rows = self.links, level.outer, level.rows
        places, random, loadings = links.outer.places, links.outer.random, outer.loadings
        within = integrals.evaluate(level.inner, level.peak, order)
        root, log_volume = inverse_root(level.curvature)
        inverse, (first, second) = root @ root.T, self.pairs.coords
        shared = entries(inverse, links.effects[first], links.effects[second])
        solved = (sparse.csr_array((shared, (first, second))) @ level.pulls.T).T
        spread = np.einsum(
            "rnj,njl->rnl", loadings, entries(inverse, places[:, :, None], places[:, None])
        )
        variances, shares = (
            np.einsum("rnl,snl->rsn", spread, loadings),
            level.shares[:, links.index],
        )

        def following(by_node: NDArray) -> NDArray:
            """The part of the gradient of a group's mean that comes from the nodes' shares."""
            centred = by_node - (level.shares * by_node).sum(axis=0)
            return centred[:, None, links.index] * rows.scores

        # The gradient of the log-determinant, by node, predictor and row.
        traces = links.inner.by_group(
            np.einsum("rsn,krsn->nk", variances, rows.curvatures[:, random])
        ).T
        traces -= [np.bincount(links.groups, x, traces.shape[1]) for x in solved * level.pulls]
        reached = np.array([np.einsum("rnj,nj->rn", loadings, x[links.of_rows]) for x in solved])
        slopes = (np.einsum("rsn,kprsn->kpn", variances, rows.thirds) - following(traces)) / 2
        slopes -= np.einsum("krn,kprn->kpn", reached, rows.curvatures)

        # What a move of the peak is worth. It also makes up for the last step, which was not taken.
        left = outer.pulled(within.by_row[random]) - level.effects
        bending = outer.pulled(np.einsum("kn,kpn->pn", shares, slopes)[random])
        worth = inverse @ (left + bending)
        shifts = outer.shifts(worth)
        slopes += following(
            links.inner.by_group(np.einsum("rn,krn->nk", shifts, rows.scores[:, random])).T
        )
        slopes -= np.einsum("rn,kprn->kpn", shifts, rows.curvatures)
        slopes *= shares[:, None]
        by_row = within.by_row + slopes.sum(axis=0)

        in_inner = sum(
            x[links.inner.random, :, None] * node[links.index]
            for x, node in zip(slopes, level.nodes, strict=True)
        )
        scores = rows.scores[:, random] * shares[:, None]
        curvatures = np.einsum("kn,krsn->rsn", shares, rows.curvatures[:, random])
        in_outer = (
            by_row[random, :, None] * level.effects[places]
            + scores.sum(axis=0)[..., None] * worth[places]
            - np.einsum("rsn,snj->rnj", curvatures, spread)
            + sum(x[..., None] * y[links.of_rows] for x, y in zip(scores, solved, strict=True))
        )
        gain = (left / 2 + bending) @ (inverse @ left)
        in_roots = [
            within.in_roots[0] + np.sum(links.inner.columns.mT @ in_inner, axis=0),
            np.sum(links.outer.columns.mT @ in_outer, axis=0),
        ]
        return Evaluation(
            within.value - level.effects @ level.effects / 2 + log_volume + gain,
            by_row,
            in_roots,
            np.r_[level.peak.scores, level.effects + inverse @ left],
            lambda: self._conditional(level),
        )
