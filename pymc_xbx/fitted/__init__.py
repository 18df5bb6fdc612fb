"""A design with checked draws: the law of the response at any rows."""
