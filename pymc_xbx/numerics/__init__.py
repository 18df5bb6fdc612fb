"""Quadrature and special functions: arrays in, arrays out, no PyMC."""
