"""What stands in for Bambi's backend: the graph of a model, and the ways to fit it."""

from dataclasses import replace

import bambi as bmb
import pymc as pm
from bambi.backend import PyMCModel
from bambi.backend.utils import get_linkinv

from pymc_xbx import _compat
from pymc_xbx._compat import InferenceData
from pymc_xbx.adapter import fit_options, fits, priors, pymc_draws, samplers
from pymc_xbx.adapter.objects import Model
from pymc_xbx.adapter.reader import design_of, read
from pymc_xbx.design import weighting
from pymc_xbx.fitted import record
from pymc_xbx.graph import model as graphs
from pymc_xbx.graph import names
from pymc_xbx.graph.model import Graph
from pymc_xbx.graph.predictors import INVERSE_LINKS, InverseLink
from pymc_xbx.inputs import boxes, correlations, responses
from pymc_xbx.sampling.lock import graph_work


class Backend:
    """It has the public attributes of Bambi's."""

    name, version = pm.__name__, pm.__version__

    def __init__(self, spec: Model) -> None:
        design, given = design_of(spec), priors.read_priors(spec)
        responses.check_present(design)
        boxes.check_fitted(design)
        correlations.check_priors(design)
        notices = names.check_names(design, given, spec.family.definition)
        for notice in (*notices, *correlations.origin_notices(design, given.centres)):
            _compat.warn(notice, stacklevel=3)
        links = {r.name: spec.family.link[r.name] for r in design.regressions}
        custom = {
            name: _inverse(link) for name, link in links.items() if link.name not in INVERSE_LINKS
        }
        with graph_work():
            self._graph = graphs.build(design, spec.family.definition, given, custom)
        self.spec, self.model = spec, self._graph.model
        self.fit, self.vi_approx = False, None

    @property
    def model(self) -> pm.Model:
        return self._graph.model

    @model.setter
    def model(self, model: pm.Model) -> None:
        self._graph = replace(self._graph, model=model)
        setattr(model, pymc_draws.GRAPH, self._graph)

    @property
    def graph(self) -> Graph:
        return self._graph

    def run(self, **arguments: object) -> InferenceData | pm.variational.Approximation:
        """Bambi's ``fit`` passes all its arguments on to this."""
        graph, options = self.graph, fit_options.checked(arguments)
        weighting.check(graph.design, is_posterior=True)
        if options["inference_method"] == "vi":
            if graph.design.observed.are_sampled:
                raise ValueError(
                    "Sampling weights change the spread of the draws, and "
                    'inference_method="vi" gives none. Use the default sampler.'
                )
            self.vi_approx, self.fit = samplers.variational(graph, options), True
            return self.vi_approx
        fit_options.check_room(options, graph.design)
        is_laplace = options["inference_method"] == "laplace"
        fit, places = (samplers.laplace if is_laplace else samplers.nuts)(graph, options)
        self.fit = True
        with graph_work():
            fits.finish(graph, fit, options["omit_offsets"], record.stamp(read(self.spec)))
            if graph.design.observed.are_sampled:
                fits.spread_by_design(graph, fit)
            if is_laplace or options["include_response_params"]:
                self.spec.predict(fit)
        for notice in fits.notices(graph, fit, places):
            _compat.warn(notice, stacklevel=3)
        return fit


def _inverse(link: bmb.Link) -> InverseLink:
    return get_linkinv(link, PyMCModel.INVLINKS)


def graph_of(model: Model) -> Graph:
    if not model.built:
        model.build()
    return model.backend.graph
