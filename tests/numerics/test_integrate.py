import numpy as np
from numpy.testing import assert_allclose

from pymc_xbx.numerics.quadrature.integrate import integrate


def test_noise_above_the_tolerance_takes_bounded_work_and_hides_no_step():
    rng, points = np.random.default_rng(1), []

    def noisy_step(t, i):
        points.append(t.size)
        assert sum(points) < 100_000
        return (1.0 + (t > 0.3)) * rng.normal(1, 1e-5, t.shape)

    assert_allclose(integrate(noisy_step, np.zeros(1), np.ones(1), 1e-12), 1.7, rtol=1e-5)
