"""The loop around the step: progress, history, checkpoints, interrupts and failures."""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from ...errors import TrainingError
from ...forward.record import Record
from ...progress import progress_bar
from .diagnosis import diagnosis
from .trainer import Trainer

CHECKPOINT_SECONDS = 20.0
_LOG_STEPS = 100  # between entries of the history, unless that would give
_FEWEST_ENTRIES, _MOST_ENTRIES = 20, 500


@contextmanager
def interruptible() -> Iterator[None]:
    """SIGTERM raises KeyboardInterrupt, as Ctrl-C does."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before or signal.SIG_DFL)


@contextmanager
def _deferred_signals() -> Iterator[list[int]]:
    """Ctrl-C and SIGTERM wait for the end of a step. A second one does not wait."""
    caught: list[int] = []

    def handler(number: int, frame: Any) -> None:
        if caught:
            raise KeyboardInterrupt
        caught.append(number)

    main = threading.current_thread() is threading.main_thread()
    previous = {n: signal.signal(n, handler) for n in (signal.SIGINT, signal.SIGTERM) if main}
    try:
        yield caught
    finally:
        for number, before in previous.items():
            signal.signal(number, before or signal.SIG_DFL)


def _log(trainer: Trainer, record: Record, steps: int, seconds: float) -> None:
    """Adds an entry for the last `steps` steps to the history."""
    square, log_prob, updates = (total.item() for total in trainer.totals)
    for total in trainer.totals:
        total.zero_()
    before = record.history[-1]["log_prob"] if record.history else 0.0
    record.history.append(
        {
            "step": trainer.done,
            "seconds": seconds,
            "residual": math.sqrt(square / steps),
            "log_prob": log_prob / updates if updates else before,
        }
    )


def train(
    trainer: Trainer,
    record: Record,
    until: int,
    save: Callable[[], None],
    show: bool,
    hook: Callable[[int], bool | None] | None,
) -> bool:
    """Trains to step `until`, keeping `record` current. Returns False if `hook` stopped it."""
    steps, logged = trainer.settings.steps, trainer.done
    every = max(1, min(_LOG_STEPS, steps // _FEWEST_ENTRIES), steps // _MOST_ENTRIES)
    saved_at = time.perf_counter()
    start = saved_at - (record.history[-1]["seconds"] if record.history else 0)
    healthy: Any = True
    stop, title = False, "training" if trainer.objective.solved_term is None else "teaching"
    if trainer.done >= until:
        return True
    with _deferred_signals() as caught, progress_bar(title, steps, show, trainer.done) as bar:
        while trainer.done < until and not stop:
            finite, stop = trainer.step(bool(caught))
            record.step = step = trainer.done
            healthy = healthy & finite  # on a GPU this is a tensor, read only when logging
            if hook is not None and finite is not False and hook(step):
                stop = True
            if healthy is not False and not stop and step % every and step < until:
                continue
            if not healthy:
                save()
                name, failed = trainer.surrogate.pde.name, int(trainer.failed_at) or step + 1
                raise TrainingError(f"{name}, step {failed}: {diagnosis(trainer, failed)}")
            now = time.perf_counter()
            _log(trainer, record, step - logged, now - start)
            logged = step
            bar(step, f"residual {record.history[-1]['residual']:.1e}")
            if now - saved_at > CHECKPOINT_SECONDS or step == steps:
                save()
                saved_at = now
        if caught or (stop and hook is None):
            save()
            raise KeyboardInterrupt
    return trainer.done == until and (until == steps or not stop)
