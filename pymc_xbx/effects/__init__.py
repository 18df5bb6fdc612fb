"""Predictions, contrasts and slopes of the response itself."""
