"""Standard errors, intervals and tests of maximum likelihood estimates."""
