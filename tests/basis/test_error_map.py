"""Where a basis says that its errors are: against errors of a known size, and on a symmetric problem."""

import pytest
import torch

from rgnp_fast import Problem, fit
from rgnp_fast.basis.predicting.error_map import ErrorMap


def size_at(x):
    return 1e-3 * (4 * x[..., 0]).exp() * (1 + 3 * x[..., 1] ** 2)


def test_the_map_follows_the_errors_size_with_no_steps():
    generator = torch.Generator().manual_seed(0)
    x = torch.rand(16_000, 2, generator=generator, dtype=torch.float64)
    errors = size_at(x) * torch.randn(len(x), generator=generator, dtype=torch.float64)
    fitted = ErrorMap.fitted(x, errors[:, None], [[0, 1]], torch.zeros(1, 2, dtype=torch.bool))
    ratios = fitted(0, x[None])[0] / size_at(x)
    assert ratios.median().item() == pytest.approx(1, abs=0.1) and ratios.log().std() < 0.15
    line = torch.linspace(0, 1, 501, dtype=torch.float64)[None, :, None].expand(1, -1, 2)
    # The true size grows by up to 1.2% from one of these points to the next.
    assert fitted(0, line).log().diff().abs().max() < 0.05


def test_error_bars_are_symmetric_only_where_the_problem_is():
    problem = Problem(
        domain={"x": (0, 2), "y": (0, 1)},
        fields=["u"],
        unknown={"c": (1, 30)},
        cut={"hole": "(x - 1)^2 + (y - 0.4)^2 < 0.2^2"},
        equations="laplacian(u) = c * u",
        conditions=["u(hole) = x - 1", "u(rest) = 0"],
    )
    model = fit(problem, target=3e-3, inverse=False, progress=False)
    x = torch.tensor([[0.1, 0.1], [0.5, 0.25], [0.75, 0.3], [0.9, 0.1]], dtype=torch.float64)
    images = torch.tensor([2, 1]) - x
    here, across_x, across_y = (
        model.predict(torch.where(torch.tensor(is_mirrored), images, x), {"c": 7}).stddev
        for is_mirrored in ([False, False], [True, False], [False, True])
    )
    torch.testing.assert_close(across_x, here, rtol=1e-6, atol=0)
    assert (across_y / here).log().abs().max() > 0.1
