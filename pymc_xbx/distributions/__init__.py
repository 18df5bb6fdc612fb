"""PyMC distributions, and the PyTensor op that runs the kernels on each backend."""
