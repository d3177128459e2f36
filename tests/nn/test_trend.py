import numpy as np
import torch
from numpy.polynomial.chebyshev import chebvander

from rgnp_fast.nn import trend


def test_the_fit_is_a_ridge_regression_on_the_readings_that_are_there():
    x, u = torch.rand(3, 20, 1), torch.randn(3, 20, 2)
    seen, noise = (torch.rand(3, 20, 2) < 0.7).float(), torch.rand(3, 2)
    found = 5 * (trend.coefficients(x, u * seen, seen, noise, 4, None) / 5).sinh()
    for b, f in np.ndindex(3, 2):
        kept = seen[b, :, f].bool()
        design = chebvander(2 * x[b, kept, 0].double().numpy() - 1, 4) * 0.7 ** np.arange(5)
        ridge = (noise[b, f].item() ** 2 + 0.7**10) * np.eye(5)
        expected = np.linalg.solve(design.T @ design + ridge, design.T @ u[b, kept, f].numpy())
        np.testing.assert_allclose(found[b, 5 * f : 5 * f + 5], expected, atol=1e-9)
