"""A trained model: prediction, inversion, calibration, saving and loading."""

import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

from ..answers.design import Design, best_design
from ..answers.inputs import Inputs
from ..answers.propagation import Spread
from ..answers.sensitivity import Indices, sobol_indices
from ..answers.sensors import Plan, plan_sensors
from ..basis.basis import Basis
from ..errors import InputError, warn
from ..exporting.export import export
from ..fitting.calibration import calibrate
from ..fitting.storage import checkpoint
from ..fitting.storage.stored import Trained, restore, store
from ..forward.prediction import warn_if_outside
from ..forward.record import Record
from ..forward.surrogate import Surrogate
from ..forward.verdict import FAILED, PASSED, Audit, percent
from ..inversion.belief import Belief
from ..inversion.infer import InferenceOptions, infer
from ..inversion.refine import Correct
from ..limits import require_memory
from ..nn import Gaussian
from ..notebook import html_table
from ..observations import arrays
from ..observations.files import data_from
from ..observations.given import gathered
from ..observations.noise import UNKNOWN
from ..observations.observation import Observation, observe, observe_data
from ..ops.dispatch import transforming
from ..problem.problem import problem_of
from .modes import entry_point
from .questions import brief_of, response_of, sensing_of, shared_points

PathLike = str | os.PathLike[str]


class _Unsaid(float):
    """A default that can be told from the same number given by the user."""


_UNSAID = _Unsaid(0.0)


class Model:
    """What `fit` and `load` return. Results are float64, since a field's offset can dwarf its
    variation.

    Attributes:
        problem: the `Problem` that it solves.
        emulator: "network" or "basis", whichever was used.
        audit: the verdict on it, from a classical solver.
        settings: a dict of the settings that it was trained with.
        history: dicts of `step`, `seconds`, the scaled `residual` and GICNet's `log_prob`. For a
            basis, a step is a solved case or an update of GICNet, and `residual` is its estimated error.
    """

    def __init__(self, surrogate: Surrogate, record: Record | None = None) -> None:
        self._surrogate, self._record = surrogate, record or Record()
        self.problem = problem_of(surrogate.pde)

    def __repr__(self) -> str:
        return f"Model({self.problem.name}, {self._making}, {self.audit.status})"

    @property
    def _making(self) -> str:
        if isinstance(self._surrogate, Basis):
            return f"a basis of {self._surrogate.cases:,} solved case{'s' * (self._surrogate.cases > 1)}"
        return f"trained for {self._record.step} steps"

    @property
    def emulator(self) -> str:
        return self._surrogate.kind

    def _repr_html_(self) -> str:
        pde, errors = self._surrogate.pde, self.audit.errors
        kinds = {
            "field": pde.fields,
            "output": pde.outputs,
            "unknown": pde.declared(pde.unknown),
            "known": pde.declared(pde.known),
        }
        shown = {name: percent(error) for name, error in errors.items()}
        rows = [[n, kind, shown.get(n, "")] for kind, names in kinds.items() for n in names]
        caption = f"{self.problem.name}, {self._making}: audit {self.audit}"
        return html_table(caption, ["name", "is", "relative error"], rows)

    @property
    def audit(self) -> Audit:
        pde = self._surrogate.pde
        return self._record.audit.of_columns([*pde.fields, *pde.outputs], pde.vectors, pde.infinite)

    def _warn_if_failed(self) -> None:
        if self._record.audit.status == FAILED and not transforming():
            warn(f"the model of {self.problem.name} failed its audit: {self._record.audit.reason}")

    def _warn_of_doubts(self, params: torch.Tensor) -> None:
        pde = self._surrogate.pde
        for cases, reason in self._surrogate.doubts_about(params):
            values = dict(zip(pde.parameters, params[cases][0].tolist(), strict=True))
            warn(f"the model of {pde.name} may be off at {pde.describe(values)}, since {reason}")

    @property
    def settings(self) -> dict[str, Any]:
        return self._surrogate.settings.stored()

    @property
    def history(self) -> list[dict[str, float]]:
        return self._record.history

    @entry_point
    def predict(
        self, x: Any, unknown: Any = None, known: Any = None, outputs: Sequence[str] | None = None
    ) -> Gaussian:
        """The fields at x [N, D] or [B, N, D], for parameters [B, Z] and [B, W] or dicts by name.

        Returns a Gaussian whose `mean` and `stddev` are [B, N, F]. It is differentiable in any
        input that requires a gradient.

        Args:
            outputs: the names of outputs or fields, which are then the result's columns. If none of
                them varies over the domain, x may be None.
        """
        surrogate, pde = self._surrogate, self._surrogate.pde
        names = arrays.columns(pde, outputs)
        x = arrays.points(pde, arrays.any_point(pde, names) if x is None else x)
        params = arrays.joined(pde, unknown, known)
        shape = [arrays.batch_size(x=x, parameters=params), x.shape[1], len(names)]
        size = 8 * math.prod(shape) * (2 + surrogate.rank)
        require_memory(
            size, f"a result of shape {shape}", "ask for fewer points or cases at a time"
        )
        if not transforming() and not x.is_meta:
            arrays.check_points(pde, x)
            arrays.check_parameters(pde, params)
            self._warn_of_doubts(params.to(surrogate.device))
        self._warn_if_failed()
        params = params.to(surrogate.device).expand(shape[0], -1)
        x = x.expand(shape[0], -1, -1)
        return surrogate.evaluate(x, params, None if outputs is None else names)

    @entry_point
    def infer(
        self,
        x: Any = None,
        readings: Any = None,
        known: Any = None,
        *,
        noise: Any = _UNSAID,
        refine: bool = True,
        seed: int = 0,
        noise_model: str = "normal",
        outputs: Sequence[str] | None = None,
        shared: bool = False,
        correct: Correct = "auto",
    ) -> Belief:
        """The unknown parameters behind readings [B, N, F] at x, with NaN where not measured.

        A table that holds both may stand in place of the two: a path, a DataFrame or `Readings`, or
        a list of those.

        Args:
            noise: the sensors' standard deviation: one number, one per field, one per reading, or
                "unknown". By default it is 0 for arrays. For a table it is in columns such as
                `u_stddev`, or else unknown.
            noise_model: "normal"; "lognormal", where the deviation is the logarithm's; "student",
                for outliers; or "correlated", along each sensor's record.
            outputs: the names of the readings' columns, if they are not the fields.
            shared: all cases have the same unknowns, and give one posterior.
            correct: whether the solver removes the emulator's error. With "auto" it does wherever
                that would move the posterior, unless the noise is 0.
            refine: False gives GICNet's single pass. True gives the posterior under the emulator,
                and warns when there is a reason to doubt it.
            seed: of the refinement. A case's result does not depend on the others in its batch.
        """
        surrogate, pde = self._surrogate, self._surrogate.pde
        if not pde.unknown:
            raise InputError(f"{pde.name} has no unknown parameters to infer")
        if not isinstance(correct, bool) and correct != "auto":
            raise InputError(f'correct must be "auto", True or False, not {correct!r:.40}')
        if not self._follows_equations:
            if correct is True:
                raise InputError(
                    'data have corrected this model\'s equations (residual_noise="learn"), so their '
                    "solution cannot correct its posteriors"
                )
            correct = False
        given = gathered(pde, x, readings, known, outputs, shared)
        if noise is _UNSAID and given.deviations is not None:
            noise = dict.fromkeys(given.outputs or (), UNKNOWN) | given.deviations
        known = arrays.parameters(pde, given.known, "known").to(surrogate.device)
        centre = surrogate.unknown_priors.physical(known.new_zeros(len(known), surrogate.unknown))
        params = torch.cat([centre, known], 1)
        seen = observe(
            pde, given.x, given.readings, params, noise, given.outputs, noise_model, True
        )
        seen, is_local = seen.to(surrogate.device), arrays.varies(pde, seen.names).all(1).tolist()
        placed = ~seen.values[..., is_local].isnan().all(-1)
        warn_if_outside(pde.domain, pde.domain.to_unit(seen.x), seen.params, placed)
        self._warn_if_failed()
        return infer(
            surrogate,
            self._record.audit,
            seen,
            InferenceOptions(refine, seed, bool(shared), correct),
        )

    def _warn_unless_passed(self) -> None:
        if self._record.audit.status != PASSED:
            how = "failed its audit" if self._record.audit.status == FAILED else "is unchecked"
            warn(
                f"the model of {self.problem.name} {how}, so this answer may be wrong: {self._record.audit.reason}"
            )

    @property
    def _follows_equations(self) -> bool:
        """False if data have corrected them, so that their solution is no check of it."""
        return self._record.data is None or self._surrogate.settings.residual_noise != "learn"

    @entry_point
    def propagate(
        self,
        x: Any = None,
        outputs: Sequence[str] | None = None,
        parameters: Any = None,
        seed: int = 0,
    ) -> Spread:
        """How fields or outputs spread, over a distribution of the parameters. See docs/answers.md.

        Args:
            x, outputs: as in `predict`.
            parameters: by name, a number or a prior; any other keeps the problem's prior. Or a belief, or a
                table of joint draws, or a list of any of those.
        """
        response = response_of(self._surrogate, x, outputs)
        inputs = Inputs(self._surrogate.pde, parameters)
        self._warn_unless_passed()
        return Spread(response, inputs, seed, self._follows_equations)

    @entry_point
    def sensitivity(
        self,
        x: Any = None,
        outputs: Sequence[str] | None = None,
        parameters: Any = None,
        seed: int = 0,
    ) -> Indices:
        """Sobol's indices: which parameters matter. The arguments are those of `propagate`."""
        response = response_of(self._surrogate, x, outputs)
        inputs = Inputs(self._surrogate.pde, parameters)
        self._warn_unless_passed()
        return sobol_indices(response, inputs, seed)

    @entry_point
    def optimize(
        self,
        minimize: str | None = None,
        over: Sequence[str] | None = None,
        subject_to: Sequence[str] | None = None,
        parameters: Any = None,
        *,
        maximize: str | None = None,
        confidence: float = 0.95,
        scatter: Mapping[str, float] | None = None,
        seed: int = 0,
    ) -> Design:
        """The best design, checked by the solver. Raises `InputError` if none is feasible.

        Args:
            minimize, maximize: the goal: an expression in parameters, and outputs that are single numbers.
            over: the parameters to design. Each keeps within its prior, or its range in `parameters`.
            subject_to: tests such as "peak <= 80".
            parameters: as in `propagate`.
            confidence: where a parameter still varies, the goal is a mean, and each constraint must hold
                with this probability.
            scatter: for a design variable, its normal deviation in manufacture.
        """
        pde = self._surrogate.pde
        brief = brief_of(pde, minimize, maximize, over, subject_to, scatter, confidence, seed)
        inputs = Inputs(pde, parameters)
        self._warn_unless_passed()
        with torch.no_grad():
            return best_design(self._surrogate, inputs, brief, self._follows_equations)

    @entry_point
    def place_sensors(
        self,
        count: int,
        candidates: Any,
        noise: Any = 0.1,
        outputs: Sequence[str] | None = None,
        parameters: Any = None,
        seed: int = 0,
        *,
        times: Any = None,
    ) -> Plan:
        """The candidates [C, D] that are expected to tell the most about the unknown parameters.

        Args:
            noise: a reading's standard deviation: one number, or one for each column.
            outputs: what a sensor reads; by default, every field.
            parameters: as in `propagate`.
            times: the candidates are then places in space, and each sensor logs at all of these.
        """
        sensing = sensing_of(self._surrogate, candidates, noise, outputs, times)
        inputs = Inputs(self._surrogate.pde, parameters)
        self._warn_unless_passed()
        return plan_sensors(sensing, inputs, count, seed)

    @entry_point
    def export(self, path: PathLike, x: Any = None, outputs: Sequence[str] | None = None) -> None:
        """Writes the model for use without Python: as an `.onnx` graph, or as an `.html` page.

        Args:
            x: points at which the graph predicts. With none, it takes them as an input on a box, and uses
                a part's own nodes. A page chooses its own.
            outputs: as in `predict`. By default a page shows every field and output.
        """
        pde = self._surrogate.pde
        names = None if outputs is None else arrays.columns(pde, outputs)
        points = None if x is None else shared_points(pde, x, names or pde.fields)
        self._warn_unless_passed()
        export(Path(path), self._surrogate, self._record.audit, points, names)

    @entry_point
    def calibrate(self, data: Any) -> dict[str, float]:
        """Rescales each field's deviation so that 2 of them cover 96% of these solved cases.

        `data` is as for `fit`. Returns the factor applied to each field; `save` keeps them.
        """
        return calibrate(self._surrogate, solved_cases(self, data))

    def save(self, folder: PathLike, *, overwrite: bool = False) -> None:
        """Writes the model folder, atomically. Another model's is replaced only with `overwrite`."""
        if not overwrite:
            checkpoint.refuse_other(Path(folder), self._record.run, "pass overwrite=True")
        store(Path(folder), Trained(self._surrogate, self._record))


def surrogate_of(model: Model) -> Surrogate:
    return model._surrogate


def trained_of(model: Model) -> Trained:
    return Trained(model._surrogate, model._record)


def solved_cases(model: Model, data: Any) -> Observation:
    """Solved cases to compare a model's fields with, from `data` in any form that `fit` takes."""
    pde = model._surrogate.pde
    data = data_from(data, pde, pde.fields)
    if data.observe is not None:
        raise InputError("this needs values of the fields themselves, so Data cannot have observe")
    cases = observe_data(pde, data)
    if not (cases := cases.columns(pde.fields)).measured.any():
        raise InputError("this needs values of the fields themselves, not only of outputs")
    return cases


@entry_point
def load(folder: PathLike, *, device: str = "cpu", head: torch.nn.Module | None = None) -> Model:
    """Opens a model folder. Nothing in it is unpickled or run.

    A model trained with your own GICNet `head` needs a module of the same kind for its single pass.
    """
    changes = {} if head is None else {"head": head}
    surrogate, record = restore(
        checkpoint.read(Path(folder)), device=str(device), backend=None, **changes
    )
    if not record.finished:
        planned = f" of {surrogate.settings.steps}" * (not isinstance(surrogate, Basis))
        warn(
            f"training in {folder} stopped at step {record.step}{planned}, so "
            "its error bars are not estimated yet; resume it"
        )
    return Model(surrogate.requires_grad_(False).eval(), record)
