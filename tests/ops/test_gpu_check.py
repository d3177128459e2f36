"""How `make gpu-check` runs a stage."""

from benchmarks.kernels import gpu_check
from benchmarks.kernels.gpu_check import Stage, elapsed, run


def test_a_stage_passes_fails_or_is_stopped_and_keeps_its_output(monkeypatch):
    monkeypatch.setattr(gpu_check, "LEAST_SECONDS", 1)
    later = elapsed() + 600
    assert run(Stage("", ["-c", "pass"]), later).verdict == gpu_check.PASSED
    assert run(Stage("", ["-c", "1 / 0"]), later).verdict == gpu_check.FAILED
    stopped = run(Stage("", ["-c", "import time; print('so far'); time.sleep(500)"], 3), later)
    assert (stopped.verdict, stopped.output) == (gpu_check.STOPPED, "so far")
    assert "no time" in run(Stage("", ["-c", "pass"]), elapsed()).verdict


def test_a_missing_package_skips_a_test_and_a_fault_of_ours_does_not(tmp_path):
    for name, verdict in (("not_there", gpu_check.SKIPPED), ("rgnp_fast.gone", gpu_check.FAILED)):
        (path := tmp_path / f"test_{verdict}.py").write_text(f"def test_it():\n    import {name}\n")
        assert run(gpu_check.tests("", str(path)), elapsed() + 600).verdict == verdict
