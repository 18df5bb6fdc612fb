"""Plots of effects and checks. They draw tables, and compute nothing of the fit."""
