"""The loop around the step: progress, history, checkpoints, interrupts and failures."""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch

from .._errors import TrainingError, warn
from .._progress import progress_bar
from .trainer import Trainer

CHECKPOINT_SECONDS = 20.0
_UNCONVERGED = 0.03  # an untrained network's scaled residual is about 1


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


@torch.no_grad()
def _diagnosis(trainer: Trainer) -> str:
    """Draws the failed step again, and finds an equation and a point that are not finite."""
    surrogate, problem = trainer.surrogate, trainer.surrogate.problem
    emulator, system = surrogate.emulator, surrogate.system
    trainer.seed(trainer.done + 1)
    x, params, valid = trainer.sampler.physics(trainer.done + 1)
    raw = emulator._raw(x, params, system.layout)
    u = emulator._draw(
        x, params, system.layout, raw, emulator._noise(x, trainer.generator), (1, -1)
    )
    with torch.enable_grad():
        residual = system.residual(u.requires_grad_(), x, params)
        slopes = [torch.autograd.grad(r.sum(), u, retain_graph=True)[0] for r in residual.unbind(1)]
    bad = ~residual.isfinite()
    bad = bad if bad.any() else ~torch.stack(slopes, 1).sum((2, 3)).isfinite()
    bad = bad if valid is None else bad & valid
    if bad.any():
        draw, equation, case, point = bad.nonzero()[0].tolist()
        where = trainer.sampler.low + x[case, point] * trainer.sampler.length
        values = torch.cat([where, params[case], u[draw, 0, :, case, point]]).tolist()
        names = [*problem.domain, *problem.unknown, *problem.known, *problem.fields]
        place = ", ".join(
            f"{name} = {value:.4g}" for name, value in zip(names, values, strict=True)
        )
        return (
            f"equation {equation + 1} or its slope is not finite at {place}:\n"
            f"    {problem._keys['equations'][equation]}\n"
            "A field takes any sign while it trains: write abs(u)^1.5 for u^1.5, and likewise under "
            "log and sqrt"
        )
    if system.soft:
        for condition, r in zip(system.soft, surrogate.edge_residual(x, params), strict=True):
            if not r.isfinite().all():
                return f"this condition is not finite on its boundary:\n    {condition.text}"
    return "a gradient is not finite. Check the data, or lower learning_rate"


def run(
    trainer: Trainer,
    record: dict[str, Any],
    save: Callable[[], None],
    show: bool,
    hook: Callable[[int], bool | None] | None,
) -> bool:
    """Trains to the last step, keeping `record` current. Returns False if `hook` stopped it."""
    steps, history = trainer.settings.steps, record["history"]
    every, logged = max(1, min(100, steps // 20), steps // 500), trainer.done
    saved_at = time.perf_counter()
    start = saved_at - (history[-1]["seconds"] if history else 0)
    healthy: Any = True
    stop = False
    with _deferred_signals() as caught, progress_bar("training", steps, show, trainer.done) as bar:
        while trainer.done < steps and not stop:
            finite, stop = trainer.step(bool(caught))
            record["step"] = step = trainer.done
            healthy = healthy & finite  # on a GPU this is a tensor, read only when logging
            if hook is not None and finite is not False and hook(step):
                stop = True
            if healthy is not False and not stop and step % every and step < steps:
                continue
            if not healthy:
                save()
                raise TrainingError(
                    f"{trainer.surrogate.problem.name}, step {step + 1}: {_diagnosis(trainer)}"
                )
            square, log_prob, updates = trainer.latest.tolist()
            log_prob = (
                log_prob / updates if updates else history[-1]["log_prob"] if history else 0.0
            )
            trainer.latest.zero_()
            residual, logged, now = math.sqrt(square / (step - logged)), step, time.perf_counter()
            history.append(
                {"step": step, "seconds": now - start, "residual": residual, "log_prob": log_prob}
            )
            bar(step, f"residual {residual:.1e}")
            if now - saved_at > CHECKPOINT_SECONDS or step == steps:
                save()
                saved_at = now
        if caught or (stop and hook is None):
            save()
            raise KeyboardInterrupt
    return trainer.done == steps


def warn_if_doubtful(trainer: Trainer, record: dict[str, Any]) -> None:
    residual = record["history"][-1]["residual"]
    if trainer.data is not None:
        trainer.data.warn_if_unexplained(trainer.surrogate)
    corrected = trainer.data is not None and trainer.settings.residual_noise == "learn"
    if residual > _UNCONVERGED and not corrected:
        warn(
            f"training has not converged: the scaled residual is {residual:.2g}, where a good fit "
            f"is below {_UNCONVERGED}. Do not rely on this model or its error bars; raise steps, or "
            "see docs/convergence.md"
        )
