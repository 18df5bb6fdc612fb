"""The Bambi adapter: families, default priors, checks of the data, and registration."""
