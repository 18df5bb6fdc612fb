"""Sampling a PyMC model quickly, with no knowledge of Bambi."""
