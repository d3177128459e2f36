"""The short subset of `make regress`."""

import json

import pytest

from benchmarks import regress


@pytest.mark.filterwarnings("ignore::rgnp_fast.RgnpWarning")
@pytest.mark.parametrize("name", [name for name in regress.ROWS if name.endswith(", short")])
def test_no_worse_than_recorded(name):
    assert not regress.regressions(name, regress.ROWS[name]())


@pytest.mark.parametrize(
    "change",
    [{"mnse": 1e-6}, {"mnse": float("nan")}, {"within_2_sigma": 0.5}, {"within_2_sigma": 1.0}]
    + [{"posterior_shift": 0.5}, {"posterior_width": 0.3}],
)
def test_the_net_catches_each_kind_of_loss(change):
    recorded = json.loads(regress.RECORDED.read_text())
    assert set(recorded) == set(regress.ROWS)
    assert not regress.regressions("heat", recorded["heat"])
    assert len(regress.regressions("heat", recorded["heat"] | change)) == 1
