"""A design and its priors as a PyMC model, and as the density that samplers climb and explore."""
