"""Functions, choices, tables, polygons, parts and bounded priors: what they mean, and what is refused."""

import math
from pathlib import Path

import numpy as np
import pytest
import torch
from problems import HEAT, ansatz_of, random_model
from scipy import special, stats
from scipy.interpolate import PchipInterpolator

from rgnp_fast import Problem, ProblemError
from rgnp_fast.network.ansatz.derive import derive
from rgnp_fast.problem.priors import Prior, Priors
from rgnp_fast.problem.problem import pde_of

EXAMPLES = Path(__file__).parents[2] / "examples"
ROD = {"domain": {"x": (0, 1)}, "fields": ["u"], "unknown": {"a": (0.2, 0.8)}}
ROD |= {"equations": ["dx(dx(u)) = 0"], "conditions": ["u(x=0) = 0", "u(x=1) = 1"]}
SQUARE = ROD | {"domain": {"x": (0, 1), "y": (0, 1)}, "equations": ["dx(dx(u)) + dy(dy(u)) = 1"]}
X, ROWS = np.linspace(0.013, 0.987, 41), np.array([[0.2, 1], [0.4, 3], [0.5, 2], [0.9, 2.5]])


def value(text, **keys):
    model = random_model(**ROD | keys | {"outputs": {"f": text}})
    return model.predict(X, [0.5], outputs=["f"]).mean[0, :, 0].numpy()


@pytest.mark.parametrize(
    "text, wanted",
    [
        ("min(x, a) + 2*max(x, a)", np.minimum(X, 0.5) + 2 * np.maximum(X, 0.5)),
        ("step(x - 0.3) + 2*sign(x - 0.6)", (X > 0.3) + 2 * np.sign(X - 0.6)),
        ("atan(x) + asin(x) + 2*acos(x)", np.arctan(X) + np.arcsin(X) + 2 * np.arccos(X)),
        ("atan2(x - 0.3, x - 0.6)", np.arctan2(X - 0.3, X - 0.6)),
        ("erfc(x) * log10(x)", special.erfc(X) * np.log10(X)),
        ("where(x < 0.3 or not (x < 0.8), 1, x)", np.where((X < 0.3) | (X > 0.8), 1, X)),
        ("where(x > 0.4, sqrt(x - 0.4), 0)", np.sqrt(np.maximum(X - 0.4, 0))),
    ],
)
def test_functions(text, wanted):
    np.testing.assert_allclose(value(text), wanted, atol=1e-6)


def test_a_users_own_name_wins():
    found = value("min * step + where * x", define={"min": 2, "step": "3*a", "where": 4})
    np.testing.assert_allclose(found, 3 + 4 * X, atol=1e-6)


def test_a_definition_may_be_a_test():
    found = value("where(core and x > 0.4, 1, 0)", define={"core": "(x - a)^2 < 0.04"})
    assert (found == ((X > 0.4) & (X < 0.7))).all()


def test_tables_are_sorted_and_flat_beyond_their_rows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shuffled = ROWS[[2, 0, 3, 1, 0]]
    Path("k.csv").write_text(
        "note;T;k\n" + "".join(f"a;{x};{y}\n" for x, y in shuffled).replace(".", ",")
    )
    for table in (shuffled.tolist(), {"file": "k.csv", "columns": ["T", "k"]}):
        np.testing.assert_allclose(
            value("k(x)", tables={"k": table}), np.interp(X, *ROWS.T), atol=1e-6
        )
    smooth = value("k(x)", tables={"k": {"rows": ROWS.tolist(), "smooth": True}})
    np.testing.assert_allclose(smooth, PchipInterpolator(*ROWS.T)(X.clip(0.2, 0.9)), atol=1e-6)


def test_a_polygon_is_true_inside():
    keys = SQUARE | {"conditions": ["u(x=0) = 0"]}
    keys["outputs"] = {"f": "where(polygon(x, y, (0, 0), (1, 0), (a, a), (1, 1), (0, 1)), 1, 0)"}
    x = torch.rand(500, 2).double()
    found = random_model(**keys).predict(x, [0.5], outputs=["f"]).mean[0, :, 0]
    assert (found == (x[:, 0] < 0.5 + (x[:, 1] - 0.5).abs())).all()


def test_a_bounded_prior_is_truncated():
    priors = Priors([Prior.parse("normal(1, 0.5, low=0.8, high=3)", "")])
    exact, draws = stats.truncnorm(-0.4, 4, 1, 0.5), priors.sample(4000)[:, 0]
    assert stats.kstest(draws, exact.cdf).pvalue > 0.01 and draws.min() >= 0.8
    assert torch.cat(priors.moments()).tolist() == pytest.approx(
        [exact.mean(), exact.std()], rel=1e-3
    )


def on_edge(*conditions):
    return SQUARE | {"conditions": ["u(x=0) = 0", "u(x=1) = 0", "u(y=1) = 0", *conditions]}


def cut(*vertices):
    return on_edge() | {"cut": {"hole": f"polygon(x, y, {', '.join(map(str, vertices))})"}}


CIRCLE = [(0.5 + 0.3 * math.cos(i / 20), 0.5 + 0.3 * math.sin(i / 20)) for i in range(120)]
STAIRS = " + ".join(f"step(x - {i / 41})" for i in range(1, 41))


@pytest.mark.parametrize(
    "keys, message",
    [
        (ROD | {"tables": {"k": "absent.csv"}}, "table k: cannot read .*absent.csv"),
        (ROD | {"tables": {"k": [[0, 1], [1, 2], [0, 3]]}}, "rows 1 and 3 give two values at 0"),
        (ROD | {"tables": {"k": [[0, 1]] * 200_001}}, "the limit is 200,000"),
        (cut((0.2, 0.2), (0.8, 0.8), (0.8, 0.2), (0.2, 0.8)), "crosses itself.*vertex 1"),
        (cut(*CIRCLE), "100"),
        (ROD | {"equations": [f"dx((1 + {STAIRS}) * dx(u)) = 0"]}, "limit of 32 interfaces"),
        (on_edge("u(y=0) = 0 if x < 0.6", "dy(u)(y=0) = 1 if x > 0.4"), "overlaps"),
        (ROD | {"equations": ["dx(dx(u)) = delta(u - 0.5)"]}, "delta"),
        (ROD | {"equations": ["dx(where(u > 0.5, 1, 2) * dx(u)) = 0"]}, "tanh|smooth"),
        (ROD | {"unknown": {"a": "normal(0, 1, low=9)"}}, "next to nothing"),
    ],
)
def test_mistakes_are_named(keys, message):
    with pytest.raises(ProblemError, match=message):
        Problem(**keys)


@pytest.mark.parametrize(
    "keys, message",
    [
        (on_edge("u(y=0) = 0 if x < 0.4", "dy(u)(y=0) = 1 if x > 0.6"), "leave a gap"),
        (ROD | {"equations": ["where(x < a, 1, 5) * dx(dx(u)) = 1"]}, "dx("),
    ],
)
def test_doubts_are_warnings(keys, message):
    assert any(message in warning for warning in ansatz_of(**keys).warnings)


@pytest.mark.parametrize(
    "k",
    ["where(x < a, 1, 5)", "1 + 4*step(x - a)", "3 + 2*sign(x - a)", "3 + 2*(x - a)/abs(x - a)"],
)
def test_every_spelling_of_a_jump_is_an_interface(k):
    assert len(pde_of(Problem(**ROD | {"equations": [f"dx(({k}) * dx(u)) = 0"]})).interfaces) == 1


def test_a_first_kink_is_not_carried_through_time():
    model = random_model(
        **HEAT | {"conditions": [*HEAT["conditions"][:2], "u(t=0) = min(x, 1 - x)"]}
    )

    def bend(t):
        u = model.predict([[0.5 + h, t] for h in (-1e-4, 0, 1e-4)], 0.2, 1).mean.flatten()
        return (u[0] - 2 * u[1] + u[2]).item() / 1e-4

    assert bend(0) == pytest.approx(-2, abs=1e-2) and abs(bend(0.1)) < 1e-2


def test_a_well_is_stretched_and_an_outlet_is_not():
    assert derive(pde_of(EXAMPLES / "korendijk.toml")).stretched
    assert not derive(pde_of(EXAMPLES / "column.toml")).stretched


def test_conditions_on_low_faces_and_cuts_are_no_initial_value_problem():
    assert pde_of(EXAMPLES / "pipe.toml").time is None
