"""`fit`: from a problem to a trained model."""

from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import torch

from ..errors import InputError
from ..fitting.choice import Circumstances
from ..fitting.complete import Job, complete
from ..fitting.start import Destination, start
from ..fitting.storage.stored import Trained
from ..forward.settings import checked
from ..observations.files import data_from
from ..problem.problem import Problem, pde_of, problem_of
from ..progress import silenced
from .model import Model, PathLike
from .modes import entry_point


@entry_point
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
    """Trains an emulator and GICNet for a problem, a problem file or a built-in's name.

    The model is then judged against a classical solver: see `Model.audit`.

    Args:
        out: a folder for the model. It is written every 20 seconds, on Ctrl-C, and at the end.
        data: cases to train on beside the physics: a table's path, a `Data`, or a dict like one.
        noise: the data's standard deviation: one number, or one per field.
        resume: go on from the model in `out`. `steps` may be raised, and `target` changed.
        overwrite: replace a model that is already in `out`.
        callback: called as `callback(step, model)` after each step. Returning True stops the run.
        **settings: see docs/settings.md. They override the problem's `[train]` table.
    """
    with silenced(not progress):  # a CAD file is meshed as it is read
        pde, given = pde_of(problem), checked(settings)
    if (data is None) != (noise is None):
        raise InputError("data and noise (its standard deviation) must be given together")
    if resume and (out is None or overwrite):
        raise InputError(
            "resume needs out, the folder to resume from, and cannot go with overwrite"
        )
    folder = None if out is None else Path(out)
    cases = None if data is None else data_from(data, pde)
    with torch.inference_mode(False), torch.enable_grad(), ExitStack() as held:
        around = Circumstances(cases is not None, callback is not None)
        begun = start(pde, given, Destination(folder, held, resume, overwrite), around)
        model = Model(*begun.trained)

        def current(trained: Trained) -> Model:
            if trained.surrogate.pde is not model._surrogate.pde:
                model.problem = problem_of(trained.surrogate.pde)
            model._surrogate, model._record = trained  # the run may have replaced them
            return model

        def hook(step: int, trained: Trained) -> bool | None:
            return callback(step, current(trained)) if callback else None

        return current(
            complete(begun, Job(folder, cases, noise, progress, hook if callback else None))
        )
