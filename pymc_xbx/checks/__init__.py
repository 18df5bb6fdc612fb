"""Checks of a fit against data, and comparisons of fits."""
