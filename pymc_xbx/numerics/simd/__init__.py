"""Vector lanes, threads and compiling: the machinery that runs a kernel, with no statistics."""
