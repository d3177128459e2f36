"""Progress on stderr: a bar on a terminal, and an occasional line anywhere else."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_QUIET_SECONDS = 5


@contextmanager
def progress_bar(
    title: str, total: int, show: bool = True, done: int = 0
) -> Iterator[Callable[[int, str], None]]:
    """Yields `update(done, note)`."""
    if not show or not sys.stderr.isatty():
        start = last = time.monotonic()

        def line(done: int, note: str) -> None:
            nonlocal last
            if show and (
                time.monotonic() - last > _QUIET_SECONDS or (done == total and last > start)
            ):
                last = time.monotonic()
                print(
                    f"{title} {done:,}/{total:,}  {last - start:.0f} s  {note}",
                    file=sys.stderr,
                    flush=True,
                )

        yield line
        return

    from rich import progress
    from rich.console import Console

    columns = *progress.Progress.get_default_columns(), progress.TextColumn("{task.fields[note]}")
    with progress.Progress(*columns, console=Console(stderr=True), refresh_per_second=2) as bar:
        task = bar.add_task(title, total=total, completed=done, note="")
        yield lambda done, note: bar.update(task, completed=done, note=note)


def occasionally(title: str) -> Callable[[], None]:
    """For work of unknown length: call the result often, and it prints a line every few seconds."""
    start = last = time.monotonic()

    def line() -> None:
        nonlocal last
        if time.monotonic() - last > _QUIET_SECONDS:
            last = time.monotonic()
            print(f"{title}  {last - start:.0f} s", file=sys.stderr, flush=True)

    return line
