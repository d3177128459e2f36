import signal

import pytest
import torch
from problems import HEAT, TINY, weights

from rgnp_fast import InputError, Problem, fit, load
from rgnp_fast.fitting import network_run as run
from rgnp_fast.problem import problem as problem_files
from rgnp_fast.problem.reading import read_pde

pytestmark = pytest.mark.filterwarnings("ignore:training")


@pytest.mark.parametrize(
    "settings", [{}, {"sampling": "adaptive", "rank": 1, "optimizer": "adam", "dtype": "float64"}]
)
def test_resume_repeats_the_uninterrupted_run(tmp_path, settings):
    problem = Problem(**HEAT)
    whole = fit(problem, steps=20, **TINY, **settings)
    fit(problem, tmp_path, steps=20, callback=lambda step, _: step == 10, **TINY, **settings)
    with pytest.warns(UserWarning, match="stopped at step 10 of 20"):
        assert not torch.equal(weights(load(tmp_path)), weights(whole))
    with pytest.raises(InputError, match="cannot resume with width"):
        fit(problem, tmp_path, resume=True, width=9)
    assert torch.equal(weights(fit(problem, tmp_path, resume=True)), weights(whole))
    assert weights(load(tmp_path)).dtype == getattr(torch, settings.get("dtype", "float32"))


def test_ctrl_c_saves_the_step_it_reached(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        fit(
            Problem(**HEAT),
            tmp_path,
            steps=50,
            callback=lambda step, _: step == 7 and signal.raise_signal(signal.SIGINT),
            **TINY,
        )
    assert load(tmp_path).history[-1]["step"] == 8


def test_an_edit_of_the_train_table_applies_or_is_named(tmp_path):
    def run(table, **given):
        return fit(Problem(**HEAT, train=table), tmp_path, **TINY | given).history[-1]["step"]

    assert run({"steps": 20}) == 20
    assert run({"steps": 40}, resume=True) == 40
    assert run({"steps": 40}, resume=True, steps=45) == 45
    assert run({"steps": 40}, resume=True) == 45  # the table is as it was, so the run's own holds
    with pytest.raises(InputError, match=r"learning_rate = 0.1, as \[train\] .* the run has 0.01"):
        run({"steps": 50, "learning_rate": 0.1}, resume=True)
    with pytest.raises(InputError, match="steps = 30: 45 are done"):
        run({"steps": 30}, resume=True)


def test_a_built_in_resumes_with_its_stored_settings(tmp_path, monkeypatch):
    fit("poisson", tmp_path, steps=6, callback=lambda step, _: step == 3, **TINY)
    retuned = problem_files.built_in("poisson").keys | {"train": {"steps": 9, "extremes": 0.1}}
    monkeypatch.setattr(problem_files, "built_in", lambda name: read_pde(retuned, name, None, True))
    model = fit("poisson", tmp_path, resume=True)
    assert model.history[-1]["step"] == 6 and model.settings["extremes"] == 0.7


@pytest.mark.filterwarnings("ignore:training")
@pytest.mark.parametrize(
    "easy, given, steps", [(1e9, {}, 2400), (0, {}, 10000), (0, {"steps": 2400}, 2400)]
)
def test_a_default_run_is_lengthened_if_it_is_hard(easy, given, steps, tmp_path, monkeypatch):
    monkeypatch.setattr(run, "PLAN", run.Plan(decisive_step=6, easy=easy))

    def until(last, folder, **more):
        stop = {"callback": lambda step, _: step == last}
        return fit(Problem(**HEAT), tmp_path / folder, **stop, **TINY, **given, **more)

    straight = until(9, "straight")
    _ = [until(last, "broken", resume=last > 4) for last in (4, 6, 7)]
    assert straight.settings["steps"] == steps
    assert torch.equal(weights(until(9, "broken", resume=True)), weights(straight))
