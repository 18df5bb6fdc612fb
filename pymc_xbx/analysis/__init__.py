"""What a user asks of a fit: predictions, effects, checks, plots and maximum likelihood."""
