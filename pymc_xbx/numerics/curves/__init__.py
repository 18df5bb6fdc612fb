"""Many rows with one response, whose log-likelihoods lie on one smooth curve in ``logit(mu)``."""
