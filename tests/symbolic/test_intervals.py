"""Bounds against dense samples, and exact comparison of coefficients."""

import numpy as np
import pytest
from problems import untrained

from rgnp_fast.symbolic.curve import Curve
from rgnp_fast.symbolic.formula import evaluate
from rgnp_fast.symbolic.graph import FUNCTIONS, apply, lookup, symbol
from rgnp_fast.symbolic.intervals import Interval, bounds

A, B = symbol("a"), symbol("b")
KNOTS = np.random.default_rng(0).normal(size=(2, 37))
TABLE = Curve(np.sort(KNOTS[0]), KNOTS[1])
EXPRESSIONS = {name: apply(name, A) for name in FUNCTIONS}
EXPRESSIONS |= {
    op: apply(op, A, B) for op in ("add", "sub", "mul", "div", "min", "max", "gate", "atan2")
}
EXPRESSIONS |= {"square": A * A, "power": apply("abs", A) ** B, "even power": A**100}
EXPRESSIONS |= {"table": lookup(TABLE, A), "slope": lookup(TABLE.slope, A)}


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_bounds_hold_every_sample_and_little_more(name):
    rng, root = np.random.default_rng(1), EXPRESSIONS[name]
    low = dict(zip((A, B), rng.uniform(-3, 3, (2, 200, 1)), strict=True))
    ends = {s: Interval(at, at + 10 ** rng.uniform(-2, 0.5, (200, 1))) for s, at in low.items()}
    shares = {s: np.clip(rng.uniform(-0.2, 1.2, 4000), 0, 1) for s in ends}
    (values,) = evaluate([root], lambda s: ends[s].low + np.ptp(ends[s], axis=0) * shares[s])
    ((least, most),) = bounds([root], ends.__getitem__)
    slack = 1e-9 * (1 + np.abs(values))
    assert not ((values < least - slack) | (values > most + slack)).any()
    is_regular = np.isfinite(values).all(1) & (np.abs(values).max(1) < 50)  # away from any pole
    reach = np.ptp(values[is_regular], axis=1)
    assert ((most - least)[is_regular, 0] <= 1.2 * reach + 1e-9).mean() > 0.85


@pytest.mark.parametrize(
    "equation, is_merged",
    [
        ("dx(k*dx(u)) + dy(k*dy(u)) = 1", True),
        ("(dx(dx(u)) + 3*dy(dy(u))) / k = 1", True),
        ("dx(dx(u)) + k*dy(dy(u)) = 1", False),
        ("dx(dx(u)) + (1 + exp(-((x - 0.3)^2 + (y - 0.6)^2) / 1e-5))*dy(dy(u)) = 1", False),
    ],
)
def test_second_derivatives_share_a_stream_only_if_they_are_in_proportion_everywhere(
    equation, is_merged
):
    faces = ["u(x=0) = 0", "u(x=3) = 0", "u(y=0) = 0", "u(y=1) = 0"]
    keys = {"domain": {"x": (0, 3), "y": (0, 1)}, "fields": ["u"], "define": {"k": "1 + x*y + u^2"}}
    layout = untrained(keys | {"equations": equation, "conditions": faces}).system.layout
    assert len(layout) == (4 if is_merged else 5)
