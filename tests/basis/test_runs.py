"""Which emulator a run takes, where it stops, and how a basis is stored and resumed."""

import json
from contextlib import ExitStack

import pytest
import torch
from problems import HEAT, TINY

from rgnp_fast import Data, InputError, Problem, RgnpWarning, SolverError, fit, load
from rgnp_fast.basis.building import greedy, stopping
from rgnp_fast.cli import main
from rgnp_fast.fitting.audit.auditor import Auditor
from rgnp_fast.fitting.choice import Circumstances
from rgnp_fast.fitting.start import Destination, start
from rgnp_fast.forward.effort import Aim
from rgnp_fast.problem.problem import pde_of
from rgnp_fast.solver import Grid

QUICK = {"target": 1e-3, "inverse": False, "progress": False}
X = torch.rand(200, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
FRONT = {
    "domain": {"x": (0, 100), "t": (0, 40)},
    "fields": ["c"],
    "unknown": {"v": (0.5, 1.5), "D": (0.02, 0.1)},
    "equations": ["dt(c) + v * dx(c) = D * dx(dx(c))"],
    "conditions": ["c(x=0) = 1", "dx(c)(x=100) = 0", "c(t=0) = 0"],
}


def exact(kappa):
    return (torch.pi * X[:, 0]).sin() * (-kappa * torch.pi**2 * X[:, 1]).exp()


def error_of(model):
    truths = torch.stack([exact(kappa) for kappa in (0.08, 0.2, 0.45)])
    gaps = model.predict(X, [[0.08], [0.2], [0.45]], 1).mean[..., 0] - truths
    return (gaps / truths.std(1, keepdim=True)).square().mean().sqrt()


@pytest.mark.parametrize(
    "problem, given, around, expected",
    [
        (HEAT, {}, {}, "basis"),
        (HEAT, {"seed": 1, "audit": 0, "tolerance": 0.1, "inverse": False}, {}, "basis"),
        (HEAT, {"steps": 5}, {}, "network"),
        (HEAT, {"width": 8, "target": 0.01}, {}, "network"),
        (HEAT, {"teach": "never"}, {}, "network"),
        (HEAT, {"emulator": "network"}, {}, "network"),
        (HEAT, {}, {"has_callback": True}, "network"),
        (HEAT, {}, {"has_data": True}, "network"),
        (HEAT | {"train": {"steps": 5}}, {}, {}, "network"),
        ("poisson", {}, {}, "network"),
        ("poisson", {"target": 0.01}, {}, "basis"),
        ("poisson", {"emulator": "basis"}, {}, "basis"),
    ],
)
def test_the_choice(problem, given, around, expected):
    pde = pde_of(problem if isinstance(problem, str) else Problem(**problem))
    assert (
        start(
            pde, given, Destination(None, ExitStack()), Circumstances(**around)
        ).trained.surrogate.kind
        == expected
    )


@pytest.mark.parametrize(
    "given, message",
    [
        ({"emulator": "basis", "teach": "never"}, 'cannot go with teach = "never"'),
        ({"emulator": "basis", "steps": 10}, "steps belongs to the network"),
        ({"emulator": "spline"}, "emulator must be 'auto' or 'network' or 'basis'"),
        ({"target": 0}, "target must be a number"),
    ],
)
def test_settings_that_clash(given, message):
    with pytest.raises(InputError, match=message):
        fit(Problem(**HEAT), **given)


class Reached(Exception):
    pass


def test_a_front_goes_to_the_network_after_one_case(monkeypatch, capsys):
    solved, solve = [], greedy.snapshot

    def network(*_):
        raise Reached

    monkeypatch.setattr(greedy, "snapshot", lambda *given: solved.append(1) or solve(*given))
    monkeypatch.setattr("rgnp_fast.fitting.complete.NetworkRun", network)
    with pytest.raises(Reached):
        fit(Problem(**FRONT), target=1e-3)
    assert len(solved) == 1 and "moving front" in capsys.readouterr().err


def test_a_basis_that_was_asked_for_says_why_there_is_none():
    problem = Problem(
        **FRONT
        | {"equations": ["dt(c) + (v + D) * dx(c) = 0"], "conditions": ["c(x=0) = 1", "c(t=0) = 0"]}
    )
    with pytest.raises(SolverError, match="no basis can be built"):
        fit(problem, emulator="basis", **QUICK)


def test_a_network_stops_at_its_target_or_says_what_it_reached():
    model = fit(Problem(**HEAT), teach="never", **QUICK | {"target": 5e-3})
    assert (model.emulator, model.audit.taught) == ("network", False)
    assert model.history[-1]["step"] < 1000 and error_of(model) < 5e-3
    with pytest.warns(
        RgnpWarning, match=r"missed its target of 1e-06: the error that it reached is"
    ):
        model = fit(
            Problem(**HEAT), steps=200, teach="never", tolerance=0.5, **QUICK | {"target": 1e-6}
        )
    assert model.history[-1]["step"] == 200


def test_a_basis_that_runs_out_of_cases_says_what_it_reached(monkeypatch):
    monkeypatch.setattr(greedy, "MOST_DATA", 7)
    with pytest.warns(RgnpWarning, match="missed its target of 1e-06") as caught:
        model = fit(Problem(**HEAT), emulator="basis", **QUICK | {"target": 1e-6})
    assert 1 / 3 < float(str(caught[-1].message).split()[-1]) / error_of(model) < 3


@pytest.mark.parametrize("error, stop", [(4e-4, "GOOD_ENOUGH"), (8e-4, "SPENT")])
def test_a_full_basis_is_kept_if_it_is_well_within_its_target(error, stop):
    progress = stopping.Progress(
        [stopping.Round(448, error, 3.5 * error)], 4, 1e-4, 30, 28, 0.06, 1e6, True
    )
    aim = Aim(1e-3, 1e-3, 1e-2, 150, 150, True)
    assert stopping.reason_to_stop(progress, aim, 1e-3, True).name == stop


def test_an_audit_that_fails_gets_the_basis_more_cases(monkeypatch):
    """The build is made to stop after its first case, as if it had misjudged its error."""
    verdicts, verdict, is_done = [], Auditor.verdict, greedy.Greedy._should_stop
    monkeypatch.setattr(greedy.Greedy, "_should_stop", lambda *a: not verdicts or is_done(*a))
    monkeypatch.setattr(
        Auditor, "verdict", lambda *a, **k: verdicts.append(verdict(*a, **k)) or verdicts[-1]
    )
    solved, solve = [], Grid.solve
    monkeypatch.setattr(
        Grid, "solve", lambda *a: solved.append(tuple(a[1].params[0, 0])) or solve(*a)
    )
    monkeypatch.setattr(greedy, "WORTH_SHARING", float("inf"))  # so that no worker solves one
    model = fit(Problem(**HEAT), emulator="basis", inverse=False, progress=False)
    assert [audit.status for audit in verdicts] == ["failed", "passed"]
    assert len(set(solved)) == len(solved) == model.history[-1]["step"] > 2  # each once, all kept
    assert model.audit == verdicts[1] and error_of(model) < 1e-3


def test_without_gicnet_a_posterior_starts_from_the_prior():
    model = fit(Problem(**HEAT), audit=0, **QUICK)
    belief = model.infer(X[:20], exact(0.3)[:20], 1, noise=0.001)
    assert abs(belief.mean - 0.3) < belief.stddev < 0.001
    with pytest.raises(InputError, match="inverse"):
        model.infer(X[:20], exact(0.3)[:20], 1, noise=0.001, refine=False)


def test_it_is_stored_whole_and_resumes_to_a_tighter_target(tmp_path):
    model = fit(Problem(**HEAT), tmp_path, **QUICK)
    opened = load(tmp_path)
    assert (opened.emulator, opened.audit) == ("basis", model.audit)
    for part in ("mean", "stddev"):
        assert torch.equal(*(getattr(m.predict(X, 0.2, 1), part) for m in (model, opened)))
    again = fit(Problem(**HEAT), tmp_path, resume=True, progress=False)
    assert again.history == model.history
    tighter = fit(Problem(**HEAT), tmp_path, resume=True, target=2e-6, progress=False)
    assert error_of(tighter) < 2e-6 < error_of(model)


def test_an_interrupted_build_keeps_its_cases(tmp_path, monkeypatch):
    solved, solve = [], greedy.snapshot

    def counted(*given):
        solved.append(1)
        if len(solved) == 4:
            raise KeyboardInterrupt
        return solve(*given)

    monkeypatch.setattr(greedy, "snapshot", counted)
    with pytest.raises(KeyboardInterrupt):
        fit(Problem(**HEAT), tmp_path, **QUICK)
    with pytest.warns(RgnpWarning, match="resume it"):
        load(tmp_path)
    model = fit(Problem(**HEAT), tmp_path, resume=True, progress=False)
    assert model.history[-1]["step"] == len(solved) - 1 and error_of(model) < 1e-3


@pytest.mark.filterwarnings("ignore::rgnp_fast.RgnpWarning")
def test_more_steps_on_a_basis_train_the_network(tmp_path):
    fit(Problem(**HEAT), tmp_path, audit=0, **QUICK)
    assert fit(Problem(**HEAT), tmp_path, resume=True, steps=3, **TINY).emulator == "network"


def test_data_that_the_equations_do_not_explain_get_a_warning():
    def data(kappa):
        return Data(X[None], exact(kappa)[None, :, None], [[0.2]], [[1.0]])

    assert fit(Problem(**HEAT), data=data(0.2), noise=0.01, audit=0, **QUICK).emulator == "basis"
    with pytest.warns(RgnpWarning, match="data"):
        fit(Problem(**HEAT), data=data(0.3), noise=0.01, audit=0, **QUICK)


def test_the_command_line(tmp_path, capsys):
    folder = str(tmp_path / "model")
    flags = ["--target=1e-2", "--no-inverse"]
    assert main(["train", "poisson", "--out", folder, *flags]) == 0
    assert main(["audit", folder]) == 0
    capsys.readouterr()
    assert main(["evaluate", folder, "--json", "--cases=20"]) == 0
    assert json.loads(capsys.readouterr().out)["fields"]["u"]["mnse"] < 1e-4
