"""`rgnp bench`. No test here depends on how long anything takes."""

import json

import pytest
import torch

from rgnp_fast import ops
from rgnp_fast.cli import main
from rgnp_fast.cli.bench import races, timing

SMALL = "--no-compile --size batch=2,points=9,channels=3,lattice=4,width=8,depth=2"


@pytest.fixture
def bench(capsys, monkeypatch):
    monkeypatch.setattr(timing, "_ROUNDS", (1, 1))

    def run(line, status=0):
        found, printed = main(["bench", *line.split()]), capsys.readouterr()
        assert found == status, printed.err
        return printed.err if status else printed.out

    return run


@pytest.mark.parametrize("more", [",dims=1,kernel=matern12", ",dims=4,fields=2,activation=gelu"])
def test_every_race_gives_time_memory_and_ratio(bench, more):
    report = json.loads(bench(f"--json {SMALL}{more}"))
    assert [race["op"] for race in report["races"]] == [*races.OPS, "step"]
    for race in report["races"]:
        ours, rival = (race["contenders"][name] for name in (timing.OURS, race["fastest_rival"]))
        assert race["ratio"] == pytest.approx(rival["ms"] / ours["ms"]) and ours["mib"] >= 0
        assert race["difference"] < 1e-4 and not race["left_out"]


@pytest.mark.parametrize("op", ["nw_project", "step"])
@pytest.mark.parametrize("has_rivals", [True, False])
def test_a_wrong_kernel_is_not_timed(bench, monkeypatch, op, has_rivals):
    real = ops.nw_project
    monkeypatch.setattr(ops, "nw_project", lambda *a, **k: 1.01 * real(*a, **k))
    if not has_rivals:
        monkeypatch.setattr(races, "_MOST_PAIRS", {"dense": 0, "factorised": 0})
    assert "differs from" in bench(f"{op} {SMALL}", 1)


def test_a_large_rival_works_in_pieces_or_is_left_out(bench, monkeypatch):
    monkeypatch.setattr(races, "_MOST_ENTRIES", 100)
    monkeypatch.setitem(races._MOST_PAIRS, "dense", 0)
    table = bench(f"nw_project {SMALL}")
    assert "factorised, in pieces" in table and "left out: it would take too long" in table


def test_a_rival_that_cannot_compile_is_left_out(bench, monkeypatch):
    def broken(*_):
        raise RuntimeError("no C++ compiler")

    monkeypatch.setattr(torch, "compile", lambda *_, **__: broken)
    assert "left out: it failed: no C++ compiler" in bench("hard_boundary --size points=5")


@pytest.mark.parametrize(
    "line, message",
    [
        ("nw_projct", "Did you mean 'nw_project'"),
        ("--size point=3", "Did you mean 'points'"),
        ("--size points=2.5", "whole number"),
        ("--size points=nan", "whole number"),
        ("--size points", "give points once"),
        ("--size dims=5", "from 1 to 4"),
        ("--size dims=3,lattice=4x4", "one for each"),
        ("--size kernel=cubic", "matern32"),
        ("nw_project --size dims=4,lattice=5000", "GiB of memory"),
        ("mlp_jet --backend keops", "does not implement"),
        ("--device cuda:99", "GPU"),
    ],
)
def test_mistakes_name_their_cause(bench, line, message):
    assert message in bench(line, 1)
