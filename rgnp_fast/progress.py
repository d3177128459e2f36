"""Progress on stderr: a bar on a terminal, and an occasional line anywhere else."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_QUIET_SECONDS = 4  # between lines
_WORTH_SAYING = 20  # seconds that are left
_BRIEF_SECONDS = 1  # work that is over by then prints none
_is_silenced = ContextVar("is_silenced", default=False)


@contextmanager
def silenced(is_silenced: bool) -> Iterator[None]:
    """Keeps work that has no switch of its own from printing lines."""
    token = _is_silenced.set(is_silenced)
    try:
        yield
    finally:
        _is_silenced.reset(token)


class _Lines:
    """The silence is counted from any work's last line, so that several short jobs do not add up."""

    last = time.monotonic()

    def __init__(self, title: str, brief: float = _BRIEF_SECONDS) -> None:
        self.title, self.brief, self.start, self.has_printed = title, brief, time.monotonic(), False

    @property
    def is_due(self) -> bool:
        now = time.monotonic()
        if _is_silenced.get():
            return False
        return now - _Lines.last > _QUIET_SECONDS and now - self.start > self.brief

    def write(self, count: str = "", note: str = "") -> None:
        _Lines.last, self.has_printed = time.monotonic(), True
        line = f"{self.title}{count}  {_Lines.last - self.start:.0f} s  {note}"
        print(line.rstrip(), file=sys.stderr, flush=True)


@contextmanager
def progress_bar(
    title: str, total: int | None, show: bool = True, done: int = 0
) -> Iterator[Callable[[int, str], None]]:
    """Yields `update(done, note)`. The total is None if it is not known."""
    if not show or not sys.stderr.isatty():
        lines, first = _Lines(title), done

        def line(done: int, note: str) -> None:
            if show and (lines.is_due or (done == total and lines.has_printed)):
                if total and first < done < total:
                    left = (time.monotonic() - lines.start) * (total - done) / (done - first)
                    note += f"{'  ' * bool(note)}about {left:.0f} s to go" * (left > _WORTH_SAYING)
                lines.write(f" {done:,}" + (f"/{total:,}" if total else ""), note)

        yield line
        return

    from rich import progress
    from rich.console import Console

    columns = *progress.Progress.get_default_columns(), progress.TextColumn("{task.fields[note]}")
    with progress.Progress(*columns, console=Console(stderr=True), refresh_per_second=2) as bar:
        task = bar.add_task(title, total=total, completed=done, note="")
        yield lambda done, note: bar.update(task, completed=done, note=note)


def occasionally(title: str) -> Callable[[], None]:
    """A function to call often during work of unknown length. It prints a line every few seconds."""
    lines = _Lines(title, brief=_QUIET_SECONDS)
    return lambda: lines.write() if lines.is_due else None


def solve_progress(title: str) -> Callable[[str], None]:
    """A function that prints a note on a long solve, unless one was printed just now."""
    lines = _Lines(title)
    return lambda note: lines.write(note=note) if lines.is_due else None
