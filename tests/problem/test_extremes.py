"""`maximum` and `minimum`, on a field that is a formula."""

import pytest
import torch
from problems import Formulas

from rgnp_fast import Problem, ProblemError

PLATE = {
    "domain": {"x": (-1, 1), "y": (-1, 1), "t": (0, 2)},
    "fields": ["u"],
    "known": {"r": (0.2, 0.6)},
}
PLATE |= {"cut": {"hole": "x^2 + y^2 < r^2"}, "equations": "dt(u) = dx(dx(u)) + dy(dy(u))"}


@pytest.mark.parametrize(
    "field, output, wanted",
    [
        ("t - (x - 0.71)^2 - (y + 0.33)^2", "maximum(u)", 1),
        ("t * (x + 2*y)", "minimum(u)", -3),
        ("t * (x + 2*y)", "maximum(u, hole)", 0.4 * 5**0.5),
        ("-(x - 0.03)^2 - (y - 0.04)^2", "maximum(u)", -(0.35**2)),
        ("sin(t) * x", "maximum(maximum(u(y=1), x), t)", 1),
    ],
)
def test_an_extreme_is_found_wherever_it_is(field, output, wanted):
    model = Formulas(PLATE | {"outputs": {"peak": output}}, field)
    x, r = torch.full((1, 1, 3), 0.5).double(), torch.tensor([[0.4]]).double()
    assert model.output("peak", x, r).item() == pytest.approx(wanted, abs=1e-6)


def test_max_is_not_mistaken_for_it():
    with pytest.warns(UserWarning, match=r"point by point.*maximum\("):
        Problem(**PLATE, outputs={"peak": "max(u, x, y)"})
    with pytest.raises(ProblemError, match=r"maximum\(..., hole\)"):
        Problem(**PLATE, outputs={"peak": "max(u, hole)"})
    with pytest.raises(ProblemError, match="belongs in an output"):
        Problem(**PLATE, conditions=["maximum(u) = 1"])
