"""A trained model: prediction, inversion, calibration, saving and loading."""

import dataclasses
import os
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from . import _inputs, _memory
from ._errors import InputError, warn
from ._settings import Settings, checked, usable_device
from ._surrogate import Surrogate
from .inference import calibration, inversion
from .inference.belief import Belief
from .io import checkpoint
from .io.cases import read_data
from .nn import Gaussian
from .ops._dispatch import eager, transforming
from .physics.ansatz import Ansatz
from .physics.problem import Problem

_PIECE = 1 << 15  # points that go through the network at once
PathLike = str | os.PathLike[str]


class Model:
    """What `fit` and `load` return. Results are float64, since a field's offset can dwarf its
    variation.

    Attributes:
        problem: the `Problem` that it solves.
        settings: a dict of the settings that it was trained with.
        history: dicts of `step`, `seconds`, the scaled `residual` and GICNet's `log_prob`.
    """

    def __init__(self, surrogate: Surrogate, record: dict[str, Any] | None = None) -> None:
        self._surrogate, self.problem = surrogate, surrogate.problem
        self._record = record or {
            "run": uuid.uuid4().hex,
            "step": 0,
            "finished": False,
            "history": [],
        }
        self._low, self._length = _inputs.box(self.problem, surrogate.device)

    def __repr__(self) -> str:
        return f"Model({self.problem.name}, trained for {self._record['step']} steps)"

    @property
    def settings(self) -> dict[str, Any]:
        return self._surrogate.settings.stored()

    @property
    def history(self) -> list[dict[str, float]]:
        return self._record["history"]

    def _unit(self, x: Tensor) -> Tensor:
        return (x.to(self._low) - self._low) / self._length

    def _check_cuts(self, x: Tensor, params: Tensor, used: Tensor | None = None) -> None:
        region = self._surrogate.system.region
        if region.has_cuts and x.numel() and not transforming():
            inside = region.depth_in_cuts(x.detach(), params.detach()) > 1e-4
            for name, hit in zip(
                self.problem._cuts, inside if used is None else inside & used, strict=True
            ):
                if hit.any():
                    warn(f"a point is inside the cut '{name}', and so outside the domain")

    @eager
    def predict(self, x: Any, unknown: Any = None, known: Any = None) -> Gaussian:
        """The fields at x [N, D] or [B, N, D], for parameters [B, Z] and [B, W] or dicts by name.

        Returns a Gaussian whose `mean` and `stddev` are [B, N, F]. It is differentiable in any
        input that requires a gradient.
        """
        return self._predict(x, unknown, known)

    def _predict(
        self, x: Any, unknown: Any, known: Any = None, advance: Callable[[int], None] | None = None
    ) -> Gaussian:
        surrogate = self._surrogate
        x, params = _inputs.points(self.problem, x), _inputs.joined(self.problem, unknown, known)
        batch, count, rank = (
            _inputs.batch_size(x=x, parameters=params),
            x.shape[1],
            surrogate.emulator.rank,
        )
        shape = batch, count, surrogate.fields
        _memory.require(
            8 * batch * count * shape[2] * (2 + rank),
            f"a result of shape {list(shape)}",
            "ask for fewer points or cases at a time",
        )
        if not transforming() and not x.is_meta:
            _inputs.check_points(self.problem, x)
            _inputs.check_parameters(self.problem, params)
        x, params = x.expand(batch, -1, -1), params.to(self._low).expand(batch, -1)

        def piece(cases: slice, points: slice) -> Gaussian:
            unit = self._unit(x[cases, points])
            self._check_cuts(unit, params[cases])
            with torch.autocast(
                surrogate.device.type if not unit.is_meta else "cpu", enabled=False
            ):
                field = surrogate.field(unit, params[cases])
            if advance:
                advance(unit.shape[0] * unit.shape[1])
            return field

        if 0 < batch * count <= _PIECE or transforming():
            field = piece(slice(None), slice(None))
            parts = [t.contiguous() for t in (field.mean, field._independent, field.factor)]
        else:
            parts = [self._low.new_empty(size) for size in (shape, shape, (*shape, rank))]
            together = max(1, _PIECE // max(count, 1))
            for b in range(0, batch, together):
                for n in range(0, count, _PIECE):
                    at = slice(b, b + together), slice(n, n + _PIECE)
                    field = piece(*at)
                    parts[0][at], parts[1][at], parts[2][at] = (
                        field.mean,
                        field._independent,
                        field.factor,
                    )
        return Gaussian(parts[0], parts[1], parts[2])

    @eager
    def infer(
        self,
        x: Any,
        readings: Any,
        known: Any = None,
        *,
        noise: Any = 0.0,
        refine: bool = True,
        seed: int = 0,
    ) -> Belief:
        """The unknown parameters behind readings [B, N, F] at x, with NaN where not measured.

        Args:
            noise: the sensors' standard deviation: one number, or one per field.
            refine: False gives GICNet's single pass. True gives the posterior under the emulator,
                and warns when there is a reason to doubt it.
            seed: of the refinement. A case's result does not depend on the others in its batch.
        """
        problem, surrogate = self.problem, self._surrogate
        if not problem.unknown:
            raise InputError(f"{problem.name} has no unknown parameters to infer")
        x, known = (
            _inputs.points(problem, x),
            _inputs.parameters(list(problem.known), known, "known"),
        )
        centre = surrogate.unknown_priors.physical(
            self._low.new_zeros(len(known), surrogate.unknown)
        )
        params = torch.cat([centre, known.to(centre)], 1)
        if not transforming():
            _inputs.check_parameters(problem, params)
        cases = _inputs.measured(
            problem, x, _inputs.readings(problem, readings, x.shape[1]), params
        )
        unit, values, params = (
            self._unit(cases.x),
            cases.readings.to(centre),
            cases.params.to(centre),
        )
        self._check_cuts(unit, params, ~values.isnan().all(-1))
        noise = _inputs.deviations(noise, problem.fields, "noise").to(centre)
        with torch.autocast(surrogate.device.type, enabled=False):
            return inversion.infer(surrogate, unit, values, params, noise, refine, seed)

    def _cases(self, data: Any) -> _inputs.Cases:
        data = read_data(Path(data), self.problem) if isinstance(data, str | os.PathLike) else data
        return _inputs.cases_of(self.problem, _inputs.as_data(data))

    def calibrate(self, data: Any) -> dict[str, float]:
        """Rescales each field's deviation so that 2 of them cover 96% of these solved cases.

        `data` is as for `fit`. Returns the factor applied to each field; `save` keeps them.
        """
        x, truth, params = self._cases(data)
        if len(x) < 5:
            warn(
                f"calibrating on {len(x)} case(s); errors vary between cases, so about 20 is safer"
            )
        with torch.no_grad():
            field = self.predict(x, *params.tensor_split([self._surrogate.unknown], 1))
        factors = {}
        for f, name in enumerate(self.problem.fields):
            error, sd = (
                (field.mean[..., f] - truth[..., f].to(self._low)).abs(),
                field.stddev[..., f],
            )
            # Where a condition fixes the value, there is no error to learn from.
            usable = ~error.isnan() & (sd > 1e-6 * sd.mean())
            ratios = (error / sd)[usable].cpu().numpy()
            if len(ratios) < 20:
                warn(
                    f"{name} has only {len(ratios)} usable values, so its deviation is left as it was"
                )
                continue
            factors[name] = calibration.factor(ratios, usable.nonzero()[:, 0].cpu().numpy())
            self._surrogate.calibration[f] *= factors[name]
        return factors

    def _write(self, folder: Path, training: dict[str, Tensor] | None = None) -> None:
        surrogate = self._surrogate
        record = self._record | {
            "problem": {"name": self.problem.name, "keys": self.problem._keys},
            "settings": self.settings,
            "ansatz": surrogate.ansatz.dump(),
        }
        checkpoint.write(folder, record, surrogate.state_dict(), training)

    def save(self, folder: PathLike, *, overwrite: bool = False) -> None:
        """Writes the model folder, atomically. Another model's is replaced only with `overwrite`."""
        if not overwrite:
            checkpoint.refuse_other(Path(folder), self._record["run"], "pass overwrite=True")
        self._write(Path(folder))


def restore(record: dict[str, Any], weights: dict[str, Tensor], **changes: Any) -> Model:
    try:
        record = dict(record)
        stored, ansatz, given = (
            record.pop("problem"),
            Ansatz.restore(record.pop("ansatz")),
            record.pop("settings"),
        )
        own = {key: value for key, value in given.items() if value == "custom"}
        settings = Settings(**checked({k: v for k, v in given.items() if k not in own}), **own)
        settings = dataclasses.replace(settings, **changes)
        surrogate = Surrogate(Problem._named(stored["keys"], stored["name"]), ansatz, settings)
        if surrogate.gicnet is None:
            weights = {name: w for name, w in weights.items() if not name.startswith("gicnet.")}
        surrogate.load_state_dict(weights)
        record = {"data": record.get("data")} | {
            key: record[key] for key in ("run", "step", "finished", "history")
        }
    except (
        KeyError,
        IndexError,
        TypeError,
        ValueError,
        RuntimeError,
        AttributeError,
        StopIteration,
    ) as error:
        raise InputError(f"the model's {checkpoint.RECORD} is damaged: {error!r:.300}") from None
    return Model(surrogate.moved_to(usable_device(settings.device)), record)


def load(folder: PathLike, *, device: str = "cpu", head: torch.nn.Module | None = None) -> Model:
    """Opens a model folder. Nothing in it is unpickled or run.

    A model trained with your own GICNet `head` needs a module of the same kind for its single pass.
    """
    record, weights, _ = checkpoint.read(Path(folder))
    own = {} if head is None else {"head": head}
    model = restore(record, weights, device=str(device), backend=None, **own)
    model._surrogate.requires_grad_(False).eval()
    if not model._record["finished"]:
        warn(
            f"training in {folder} stopped at step {record['step']} of {model.settings['steps']}, so "
            "its error bars are not estimated yet; resume it"
        )
    return model
