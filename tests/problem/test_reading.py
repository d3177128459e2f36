"""Reading problem text, and refusing it."""

import json
import math
from pathlib import Path

import pytest
import torch
from problems import HEAT, ansatz_of

from rgnp_fast import InputError, Problem, ProblemError
from rgnp_fast.network.ansatz.derive import derive
from rgnp_fast.problem.priors import Prior, Priors
from rgnp_fast.problem.problem import pde_of

HEAT_FILE = Path(__file__).parents[2] / "examples" / "heat.toml"
WALLS = HEAT["conditions"][:2]


def equation(text):
    return {"equations": [f"dt(u) = {text}"]}


@pytest.mark.parametrize(
    "change, message",
    [
        (
            equation("kapa * dx(dx(u))"),
            r"equation 1: unknown name 'kapa'. Did you mean 'kappa'\?\n.*\n {12}\^{4}$",
        ),
        ({"equation": []}, "unknown key 'equation'. Did you mean 'equations'"),
        ({"unknown": {"kappa": [0.5, 0.05]}}, "unknown kappa: .* reversed"),
        ({"domain": {"x": [1, 1], "t": [0, 1]}}, "domain x: .* empty"),
        ({"unknown": {"kappa": "loguniform(0, 1)"}}, "must be positive"),
        ({"unknown": {"kappa": "normel(0, 1)"}}, "Did you mean 'normal'"),
        ({"unknown": {"kappa": [0, float("nan")]}}, "finite number"),
        ({"fields": ["u", "v"]}, "there are 1 for 2 field"),
        ({"known": {"dt": [0, 1]}}, "already the derivative along t"),
        ({"define": {"a": "b", "b": 1}}, "used before it is defined"),
        ({"define": {"equations": 1}}, "move it above"),
        (equation("2u"), r"write \* to multiply"),
        (equation("u/0"), "division by zero"),
        (equation("u + sqrt(-1)"), "not a finite real"),
        (equation("__import__('os').system('true')"), "unknown name '__import__'"),
        (equation("u.real"), "expected the end"),
        (equation("u * 9^9^9^9"), "not a finite real"),
        (equation("^".join("u" * 2000)), "nested deeper"),
        (equation("(" * 4000 + "u" + ")" * 4000), "nested deeper"),
        (equation("-" * 4000 + "u"), "nested deeper"),
        (equation("u+" * 6000 + "u"), "longer than the limit"),
        (equation("chebyshev(1e9, u)"), "whole number up to 64"),
        (equation("dx(" * 9 + "u" + ")" * 9), "limited to order 8"),
        (equation("u + " + "dx(" * 30 + "tan(exp(x)/sin(x))" + ")" * 30), "grows past the limit"),
        ({"conditions": [*WALLS, "u(t=0.5) = 0"]}, "not a face of the domain"),
        ({"conditions": [*WALLS, "u(x=0.5, t=0) = 0"]}, "not a face of the domain"),
        ({"conditions": [*WALLS, "u(t=2) = 0"]}, "outside the domain"),
        ({"conditions": [*WALLS, "u(x=0) = 1"]}, "already given"),
        ({"conditions": [*WALLS, "u = 0"]}, "say where"),
        ({"conditions": ["dx(u(x=0)) = 0"]}, "differentiate first"),
        ({"conditions": ["u(x=0) = log(x)"]}, "not finite"),
        ({"cut": {"hole": "x > -1"}}, "next to nothing"),
        ({"cut": {"hole": "x > 3"}}, "never enters"),
    ],
)
def test_mistakes_point_at_the_place(change, message):
    with pytest.raises(ProblemError, match=message):
        ansatz_of(**HEAT | change)


def test_names_mean_nothing_special():
    names = ["lambda", "gamma", "E", "I", "N", "S", "ν"]
    problem = Problem(
        **HEAT
        | {"unknown": dict.fromkeys(names, (1, 2))}
        | equation("*".join(names) + "*dx(dx(u))")
    )
    assert list(problem.unknown) == names and not derive(pde_of(problem)).warnings


def test_chained_definitions_stay_small():
    define = {"a0": "x"} | {f"a{i}": f"sin(a{i - 1}) * a{i - 1}" for i in range(1, 60)}
    ansatz = ansatz_of(**HEAT | equation("kappa*dx(dx(u)) + dx(dx(a59))"), define=define)
    assert len(json.dumps(ansatz.dump())) < 10_000


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_files_as_people_save_them(tmp_path, encoding, newline):
    path = tmp_path / "saved.toml"
    path.write_bytes(
        ("# Wärme in °C\n" + HEAT_FILE.read_text()).replace("\n", newline).encode(encoding)
    )
    assert Problem.load(path)._pde.keys == Problem.load(HEAT_FILE)._pde.keys


@pytest.mark.parametrize(
    "text, message",
    [
        ("a = " + "[" * 9000, "nested too deeply"),
        ("#" * (1 << 21), "larger than"),
        ("fields = [“u”]", "curly quotes"),
    ],
    ids=["deep", "large", "curly"],
)
def test_bad_files(tmp_path, text, message):
    (tmp_path / "bad.toml").write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match=message):
        Problem.load(tmp_path / "bad.toml")


def test_missing_initial_condition_warns():
    assert (
        "initial condition, such as u(t=0)" in ansatz_of(**HEAT | {"conditions": WALLS}).warnings[0]
    )


@pytest.mark.parametrize(
    "name",
    [
        "allen_cahn",
        "cooled_plate",
        "ell",
        "heat",
        "korendijk",
        "plate",
        "shock",
        "steady_cavity",
        "tent",
        "uniform_lid",
        "wall",
    ],
)
def test_these_examples_have_exact_conditions(name):
    assert derive(pde_of(HEAT_FILE.with_stem(name))).soft == []


def test_a_huge_uniform_prior_beside_a_logarithmic_one_has_a_gradient():
    priors = Priors([Prior("uniform", 1e11, 3e11), Prior("loguniform", 1, math.e**2)])
    z = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    (slopes,) = torch.autograd.grad(priors.physical(z).sum(), z)
    assert slopes.tolist() == pytest.approx([1e11, math.e])
