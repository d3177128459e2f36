from types import SimpleNamespace

from rgnp_fast import progress


def test_short_jobs_in_a_row_are_not_silent_and_a_brief_one_is(monkeypatch, capsys):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: clock.now))
    monkeypatch.setattr(progress._Lines, "last", 0.0)

    def job(title, seconds):
        with progress.progress_bar(title, 2) as bar:
            for done in (1, 2):
                clock.now += seconds / 2
                bar(done, "")
        return capsys.readouterr().err.splitlines()

    assert job("first", 3) == []
    assert job("second", 3) == ["second 1/2  2 s", "second 2/2  3 s"]
    clock.now += 60
    assert job("brief", 0.5) == []
