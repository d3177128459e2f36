"""Which coordinate is time."""

import pytest
from problems import TINY

from rgnp_fast import Problem, ProblemError, fit, load
from rgnp_fast.cli import main
from rgnp_fast.problem.advice import advice
from rgnp_fast.problem.problem import pde_of

BOX = {"domain": {"a": (0, 1), "b": (0, 1)}, "fields": ["u"]}
CARRIED = BOX | {"equations": "da(u) + db(u) = 0", "conditions": ["u(a=0) = b", "u(b=0) = -a"]}
ENDS = ["u(b=0) = 0", "u(b=1) = 0"]


@pytest.mark.parametrize(
    "equation, conditions, time",
    [
        ("da(u) = db(db(u))", [*ENDS, "u(a=0) = 1"], 0),
        ("da(da(u)) = db(db(u))", [*ENDS, "u(a=0) = 0", "da(u)(a=0) = 1"], 0),
        ("da(da(u)) + db(db(u)) = 1", [*ENDS, "u(a=0) = 0", "u(a=1) = 0"], None),
        ("db(db(u)) = a", ENDS, None),
    ],
)
def test_time_is_the_coordinate_with_conditions_at_its_start(equation, conditions, time):
    pde = pde_of(Problem(**BOX, equations=equation, conditions=conditions))
    assert pde.time == time and not advice(pde)


@pytest.mark.filterwarnings("ignore:training")
def test_a_doubt_is_named_and_the_key_settles_it(tmp_path):
    assert 'time = "b"' in advice(pde_of(Problem(**CARRIED)))[0]
    problem = Problem(**CARRIED, time="a")
    assert not advice(pde_of(problem))
    fit(problem, tmp_path, steps=2, **TINY)
    assert pde_of(load(tmp_path).problem).time == 0
    with pytest.raises(ProblemError, match="'c' is no coordinate"):
        Problem(**CARRIED, time="c")


def test_check_prints_the_choice_from_a_file_in_a_code_fence(tmp_path, capsys):
    lines = [
        "```toml",
        "domain = { tau = [0, 1] }",
        'fields = ["u"]',
        'equations = ["dtau(u) = 1"]',
    ]
    (tmp_path / "p.toml").write_text("\n".join([*lines, 'conditions = ["u(tau=0) = 0"]', "```"]))
    assert main(["check", str(tmp_path / "p.toml")]) == 0
    assert "time is tau, since it has conditions at its start only" in capsys.readouterr().out
