"""The kernels again in JAX, for the JAX samplers and for GPUs.

Every row takes the trapezoid rule: under ``jit`` a cheaper rule for some rows would save nothing.
The modules follow their compiled namesakes, which explain the formulas.
"""
