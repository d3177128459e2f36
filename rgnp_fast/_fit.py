"""`fit`: from a problem to a trained model."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from . import _inputs, _memory
from ._errors import InputError, warn
from ._model import Model, PathLike, restore
from ._settings import Settings, checked, resolve, usable_device
from ._surrogate import Surrogate
from .inference.error import estimate_error
from .io import checkpoint
from .io.cases import read_data
from .ops._backends import IMPLEMENTS, choose
from .physics.ansatz import derive
from .physics.problem import Problem
from .training import loop
from .training.data import Likelihood
from .training.ranks import Ranks
from .training.trainer import Trainer

_FREE_ON_RESUME = ("steps", "device", "backend")


def _check_feasible(problem: Problem, s: Settings, device: torch.device) -> None:
    if s.backend is not None and not (s.backend == "native" and device.type == "cuda"):
        choose(s.backend, min(IMPLEMENTS[s.backend]), device.type, 0)
    if device.type == "cpu":
        size, dims = s.torch_dtype.itemsize, len(problem.domain)
        saved = size * s.batch * s.points * (dims + 2) * s.width * s.depth
        _memory.require(saved, "a step", "lower batch, points, width or depth")
        nodes = (
            s.lattice**dims
            * s.channels
            * (12 * s.inverse_batch + 4 * s.inverse_width * (s.head == "dense"))
        )
        _memory.require(size * nodes, "GICNet", "lower lattice, channels or inverse_batch")


def _resumed(
    saved: tuple[Any, ...], problem: Problem, given: dict[str, Any], settings: Settings
) -> Model:
    record, weights, training = saved
    if not training:
        raise InputError("this model was saved without its optimiser, so it cannot be resumed")
    for key, value in problem._keys.items():
        if key != "train" and str(value) != str(record["problem"]["keys"].get(key)):
            raise InputError(f"cannot resume: the saved model's problem has other '{key}'")
    asked = settings.stored()
    for key, before in record["settings"].items():
        if (
            key not in _FREE_ON_RESUME
            and (key in given or before == "custom")
            and asked[key] != before
        ):
            raise InputError(f"cannot resume with {key} = {asked[key]}: the run has {before}")
    if given.get("steps", record["step"]) < record["step"]:
        raise InputError(f"cannot resume with steps = {given['steps']}: {record['step']} are done")
    return restore(record, weights, **given)


def fit(
    problem: Problem | PathLike,
    out: PathLike | None = None,
    data: Any = None,
    noise: Any = None,
    *,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = True,
    callback: Callable[[int, Model], bool | None] | None = None,
    **settings: Any,
) -> Model:
    """Trains the emulator and GICNet for a problem, a problem file or a built-in's name.

    Args:
        out: a folder for the model. It is written every 20 seconds, on Ctrl-C, and at the end.
        data: cases to train on beside the physics: a table's path, a `Data`, or a dict like one.
        noise: the data's standard deviation: one number, or one per field.
        resume: go on from the model in `out`. `steps` may be raised.
        overwrite: replace a model that is already in `out`.
        callback: called as `callback(step, model)` after each step. Returning True stops the run.
        **settings: see docs/settings.md. They override the problem's `[train]` table.
    """
    if not isinstance(problem, Problem | str | os.PathLike):
        raise InputError(
            f"problem must be a Problem, a path or a built-in's name, not {problem!r:.60}"
        )
    problem = problem if isinstance(problem, Problem) else Problem.load(problem)
    given, folder = checked(settings), None if out is None else Path(out)
    resolved = resolve(problem, given)
    if (data is None) != (noise is None):
        raise InputError("data and noise (its standard deviation) must be given together")
    if resume and (folder is None or overwrite):
        raise InputError(
            "resume needs out, the folder to resume from, and cannot go with overwrite"
        )
    if isinstance(data, str | os.PathLike):
        data = read_data(Path(data), problem)
    ranks = Ranks(usable_device(resolved.device))
    _check_feasible(problem, resolved, ranks.device)

    saved: Any = None
    if folder is not None and ranks.rank == 0:
        try:
            saved = checkpoint.prepare(folder, resume, overwrite)
        except InputError as error:
            saved = error
    if isinstance(saved := ranks.from_first(saved), InputError):
        raise saved

    with (
        torch.inference_mode(False),
        torch.enable_grad(),
        torch.autocast(ranks.device.type, enabled=False),
    ):
        if saved:
            model = _resumed(saved, problem, given, resolved)
        else:
            ansatz = derive(problem, resolved.fourier)
            for message in ansatz.warnings if ranks.rank == 0 else ():
                warn(f"{problem.name}: {message}")
            model = Model(Surrogate(problem, ansatz, resolved).moved_to(ranks.device))
        surrogate, record = model._surrogate.requires_grad_(True).train(), model._record
        likelihood = None if data is None else Likelihood(surrogate, _inputs.as_data(data), noise)
        fingerprint = likelihood and likelihood.fingerprint
        if record.setdefault("data", fingerprint) != fingerprint:
            raise InputError(
                "cannot resume: the data or their noise are not those of the saved run"
            )
        trainer = Trainer(surrogate, likelihood, ranks)
        if saved:
            trainer.restore(saved[2], record["step"])

        def save() -> None:
            if folder is not None and ranks.rank == 0:
                model._write(folder, trainer.tensors())

        if trainer.done < surrogate.settings.steps:
            record["finished"] = False
            surrogate.error_unit.zero_()
            surrogate.calibration.fill_(1)
        hook = None if callback is None else lambda step: callback(step, model)
        completed = loop.run(trainer, record, save, progress and ranks.rank == 0, hook)
        surrogate.requires_grad_(False).eval()
        if completed and not record["finished"]:
            trainer.seed(0)
            estimate_error(surrogate, trainer.sampler)
            record["finished"] = True
            if ranks.rank == 0:
                loop.warn_if_doubtful(trainer, record)
        save()
    return model
