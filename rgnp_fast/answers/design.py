"""The best design under constraints, with a solver's check of it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from ..errors import InputError, SolverError, suggest, warn
from ..forward.model import DIFFERENCE_STEP, ForwardModel
from ..problem.priors import Priors, constant
from .checking import SolverCheck
from .goals import Goals, single_numbers
from .inputs import Inputs, scrambled
from .response import BUDGET, Fitted, Response, Values

_DRAWS = 2048  # of the parameters that still vary
_SCREENED, _STARTS, _MOST_STEPS = 64, 4, 60
_STILL, _SETTLED = 8, 1e-5  # a search ends once this many designs in a row are this close
_CALLS = 120  # that a search is expected to make
_ZOOM = 0.15  # of a variable's range, either way: where a second polynomial is fitted
_GOOD_FIT = 1e-4
_SLACK = 1e-7  # of a constraint's spread, by which it is kept inside
_CORRECTIONS, _CAUTION = 4, 0.05  # by the solver, at most; and the share of one that is added


@dataclass(frozen=True, repr=False)
class Design:
    """What `optimize` returns.

    Attributes:
        parameters: all of them, by name: the design, and any that still vary at their medians.
        over: the names of the design variables.
        value: the goal there; its mean, if anything still varies.
        value_stddev: the error of that, from the emulator and from the sampling.
        outputs, outputs_stddev: the emulator's outputs at `parameters`, and their errors.
        solved: the solver's outputs there; None if it could not give them.
        probabilities: for each constraint, the probability that it holds.
        corrections: how often the solver found a constraint broken, and the design was moved.
    """

    parameters: dict[str, Any]
    over: tuple[str, ...]
    value: float
    value_stddev: float
    outputs: dict[str, float]
    outputs_stddev: dict[str, float]
    solved: dict[str, float] | None
    probabilities: dict[str, float]
    corrections: int

    def __repr__(self) -> str:
        design = ", ".join(f"{name} = {self.parameters[name]:.5g}" for name in self.over)
        check = "checked by the solver" if self.solved is not None else "unchecked"
        return f"Design({design}: {self.value:.5g}, {check})"


class Brief(NamedTuple):
    """What is to be designed."""

    goals: Goals
    over: Sequence[str]
    scatter: Mapping[str, Any]
    confidence: float
    seed: int


class _Space:
    """Designs, as coordinates from -1 to 1, and the draws of all the parameters that go with one."""

    def __init__(self, inputs: Inputs, brief: Brief) -> None:
        pde, numbers = inputs.pde, [name for name in inputs.names if name.isidentifier()]
        for name in [*brief.over, *brief.scatter]:
            if name not in numbers:
                is_function = name in pde.functions
                hint = " A function cannot be designed." if is_function else suggest(name, numbers)
                raise InputError(f"there is no parameter {name!r:.60} to design.{hint}")
            if inputs.names.index(name) not in inputs.independent:
                raise InputError(
                    f"{name} is to be designed, so give it a range in parameters, or leave it out of them"
                )
            if name not in brief.over:
                raise InputError(
                    f"scatter is for design variables; give {name} a prior in parameters"
                )
        if not brief.over or len(set(brief.over)) < len(brief.over):
            raise InputError("over must name the parameters to design, each once")
        self.columns = [inputs.names.index(name) for name in brief.over]
        self.ranges = Priors([inputs.independent[column] for column in self.columns])
        self.box = torch.stack([self.ranges.low.clamp(min=-1), self.ranges.high.clamp(max=1)])
        scatter = self.box.new_tensor(
            [constant(brief.scatter.get(n, 0), f"scatter {n}") for n in brief.over]
        )
        if (scatter < 0).any():
            raise InputError("a scatter is a standard deviation, so it cannot be negative")
        for column in self.columns:
            inputs.set(column, 0.0)
        self.is_random = bool(inputs.dims or scatter.any())
        count = _DRAWS if self.is_random else 1
        u = scrambled(count, inputs.dims + len(scatter) + 1, brief.seed)[0]
        normal = torch.special.ndtri(u[:, inputs.dims :]) * self.is_random
        self._draws = inputs.at(u[:, : inputs.dims])
        self._medians = inputs.medians()
        self.errors = normal[:, -1:]
        self._draws[:, self.columns], self.seed = normal[:, :-1] * scatter, brief.seed

    def draws(self, designs: Tensor) -> Tensor:
        """[K, S, P], for designs [K, variables]."""
        params = self._draws.repeat(len(designs), 1, 1)
        params[..., self.columns] += self.ranges.physical(designs)[:, None]
        return params

    def medians(self, design: Tensor) -> Tensor:
        return self._medians.index_put((torch.tensor(self.columns),), self.ranges.physical(design))

    def within(self, box: Tensor, count: int) -> Tensor:
        """Designs all over a box, and its lowest and highest corners."""
        return torch.cat(
            [box, torch.lerp(box[0], box[1], scrambled(count - 2, box.shape[1], self.seed + 1)[0])]
        )

    def cloud(self, box: Tensor) -> Tensor:
        """Parameters [_DRAWS, P] like all that a search of this box will try."""
        params = self._draws.expand(_DRAWS, -1).clone()
        order = torch.randperm(_DRAWS, generator=torch.Generator().manual_seed(self.seed))
        params[:, self.columns] += self.ranges.physical(self.within(box, _DRAWS)[order])
        return params


class _Search:
    """Sequential quadratic programming from several starts, on the emulator plus any offsets."""

    def __init__(self, response: Response, space: _Space, brief: Brief) -> None:
        self.response = response
        self.space = space
        self.goals = brief.goals
        self.confidence = brief.confidence
        self.offsets = torch.zeros(response.size, dtype=torch.float64)
        self.margins = torch.full((len(brief.goals.constraints),), _SLACK, dtype=torch.float64)
        self.function: Callable[[Tensor], Values] = response
        self._fit(space.box)
        screened = self._unscaled(space.within(space.box, _SCREENED))
        self.scales = screened.nan_to_num(0, 0, 0).std(0).clamp(min=1e-300)
        self.scales = torch.where(
            self.scales > 1e-200, self.scales, screened[0].abs().nan_to_num() + 1e-100
        )

    def _fit(self, box: Tensor) -> None:
        cases = (_SCREENED + _CALLS * 2 * box.shape[1]) * len(self.space.errors)
        if self.response.size:
            self.function = self.response.standing_for(
                self.space.cloud(box), BUDGET / 2, cases, _CALLS
            )

    def outputs(self, params: Tensor) -> Values:
        if not self.response.size:
            return Values(params[..., :0], params[..., :0])
        mean, stddev = (
            part.unflatten(0, params.shape[:-1]) for part in self.function(params.flatten(0, -2))
        )
        return Values(mean + self.offsets, stddev)

    def levels(self, designs: Tensor, errors: Tensor | None = None) -> Tensor:
        """The goal and the constraints in each draw, [1 + constraints, K, S]."""
        mean, stddev = self.outputs(params := self.space.draws(designs))
        return self.goals(params, mean + stddev * (self.space.errors if errors is None else errors))

    def _unscaled(self, designs: Tensor) -> Tensor:
        levels = self.levels(designs)
        limits = levels[1:]
        limits = limits.quantile(self.confidence, 2) if len(limits) else limits[..., 0]
        return torch.cat([levels[:1].mean(2), limits]).T

    def __call__(self, designs: Tensor) -> Tensor:
        """[K, 1 + constraints], each in units of its spread over the designs."""
        scaled = (self._unscaled(designs) / self.scales).nan_to_num(1e30, 1e30, -1e30)
        scaled[:, 1:] += self.margins
        return scaled

    def _descend(self, start: Tensor, box: Tensor, seeks_feasible: bool) -> Tensor:
        tried = list[tuple[float, ...]]()

        @lru_cache(8)
        def linearised(*design: float) -> tuple[np.ndarray, np.ndarray]:
            tried.append(design)
            if len(tried) > _STILL and np.ptp(tried[-_STILL:], axis=0).max() < _SETTLED:
                raise StopIteration
            at = box.new_tensor(design)
            steps = DIFFERENCE_STEP * torch.eye(len(design), dtype=box.dtype)
            ahead, behind = ((at + sign * steps).clamp(*self.space.box) for sign in (1, -1))
            stencil = self(torch.cat([at[None], ahead, behind]))
            here, there, back = stencil.tensor_split([1, 1 + len(design)])
            slopes = ((there - back) / (ahead - behind).diagonal()[:, None]).T.contiguous()
            return here[0].numpy(), slopes.numpy()

        def goal(design: np.ndarray) -> tuple[float, np.ndarray]:
            values, slopes = linearised(*design)
            misses = values[1:].clip(0)
            if seeks_feasible:
                return misses @ misses, 2 * misses @ slopes[1:]
            return values[0], slopes[0]

        holds = {
            "type": "ineq",
            "fun": lambda d: -linearised(*d)[0][1:],
            "jac": lambda d: -linearised(*d)[1][1:],
        }
        try:
            result = minimize(
                goal,
                start.numpy(),
                jac=True,
                method="SLSQP",
                bounds=box.T.tolist(),
                constraints=[holds] * (len(self.margins) > 0 and not seeks_feasible),
                options={"maxiter": _MOST_STEPS, "ftol": 1e-16 if seeks_feasible else 1e-9},
            ).x
        except StopIteration:  # its line search can spin on a quantile's kink
            result = np.array(tried[-1])
        return torch.from_numpy(result).nan_to_num().clamp(*box)

    def misses(self, designs: Tensor) -> Tensor:
        """[K]: by how much each breaks its worst constraint."""
        return torch.nn.functional.pad(self(designs)[:, 1:] - self.margins, (0, 1)).amax(1)

    def _ranked(self, designs: Tensor) -> Tensor:
        by_goal = designs[self(designs)[:, 0].argsort()]
        return by_goal[self.misses(by_goal).argsort(stable=True)]

    def _made_feasible(self, design: Tensor, box: Tensor) -> Tensor:
        """A search may stop a hair outside, as on a noisy emulator."""
        kept = self.margins
        for factor in (1, 1e2, 1e4):
            if self.misses(design[None]) > 0:
                self.margins = kept + factor * _SLACK
                design, self.margins = self._descend(design, box, True), kept
        return design

    def _best_from(self, starts: Tensor, box: Tensor) -> Tensor:
        optima = [self._made_feasible(self._descend(start, box, False), box) for start in starts]
        return self._ranked(torch.cat([torch.stack(optima), starts]))[0]

    def polished(self, design: Tensor) -> Tensor:
        return self._best_from(design[None], self.space.box)

    def _at_switches(self, count: int) -> Tensor:
        """Designs in the problem's narrow windows, which an even screening would miss."""
        searches, space = self.response.model.searches, self.space
        anchored = (s for s in (searches.of_solution, searches.of_outputs) if s.anchors)
        nearby = (s.cases_near(space.seed) for s in anchored)
        designs = [space.ranges.standard(cases[: 4 * count, space.columns]) for cases in nearby]
        return torch.cat([space.box[:0], *designs]).nan_to_num().clamp(*space.box)

    def best(self) -> Tensor:
        box, starts = self.space.box, list[Tensor]()
        screened = self.space.within(box, _SCREENED * len(self.space.columns))
        for design in self._ranked(torch.cat([screened, self._at_switches(len(screened))])):
            if len(starts) < _STARTS * len(design) ** 0.5 and all(
                (design - other).abs().max() > 2 * _ZOOM for other in starts
            ):
                starts.append(design)
        design = self._best_from(torch.stack(starts), box)
        if isinstance(self.function, Fitted) and self.function.error > _GOOD_FIT:
            self._fit(box := torch.stack([design - 2 * _ZOOM, design + 2 * _ZOOM]).clamp(*box))
            design = self._best_from(design[None], box)
        if isinstance(self.function, Fitted):
            self.function.warn_if_poor()
        return design


def _solved(check: SolverCheck, names: Sequence[str], params: Tensor) -> dict[str, float] | None:
    """The solver's outputs, if it can give them."""
    if not names:
        return {}
    try:
        values = check(names, params, np.full(check.model.dims, 0.5)).values
    except SolverError as error:
        warn(f"the solver could not check this design: {error}")
        return None
    return dict(zip(names, values.tolist(), strict=True))


def _refuse_infeasible(
    search: _Search, design: Tensor, names: Sequence[str], by_solver: bool
) -> None:
    if search.misses(design[None]) <= 0:
        return
    worst = int(search(design[None])[0, 1:].argmax())
    miss = (search(design[None])[0, 1:] - search.margins)[worst] * search.scales[1 + worst]
    at = ", ".join(
        f"{n} = {v:.6g}"
        for n, v in zip(names, search.space.ranges.physical(design).tolist(), strict=True)
    )
    how = (
        f" with probability {search.confidence:g}" * search.space.is_random
        + ", as the solver corrects them" * by_solver
    )
    raise InputError(
        f"no design meets the constraints{how}. The nearest is {at}, which misses "
        f"'{search.goals.constraints[worst]}' by {miss:.4g}"
    )


def best_design(
    model: ForwardModel, inputs: Inputs, brief: Brief, may_solve: bool = True
) -> Design:
    """Raises `InputError` if no design is feasible."""
    if (
        isinstance(brief.confidence, bool)
        or not isinstance(brief.confidence, int | float)
        or not 0 < brief.confidence <= 0.999
    ):
        raise InputError(
            f"confidence must be above 0 and at most 0.999, not {brief.confidence!r:.40}"
        )
    pde = model.pde
    goals = brief.goals
    space = _Space(inputs, brief)
    names = single_numbers(model.pde)
    anywhere = model.domain.box().low[None]
    search = _Search(Response(model, anywhere, goals.outputs), space, brief)
    _refuse_infeasible(search, design := search.best(), brief.over, False)
    check, corrections = SolverCheck(model), 0
    while (
        solved := _solved(check, names, space.medians(design)) if may_solve else None
    ) is not None:
        emulated = search.outputs(space.medians(design)[None]).mean[0]
        checked = emulated.new_tensor([solved[name] for name in goals.outputs])
        search.offsets = search.offsets + checked - emulated
        if search.misses(design[None]) <= 0:
            break
        if (corrections := corrections + 1) > _CORRECTIONS:
            warn(f"after {_CORRECTIONS} corrections the solver still finds a constraint broken")
            break
        growth = _CAUTION * corrections**2 * search(design[None])[0, 1:].clamp(min=0)
        search.margins = search.margins + growth
        _refuse_infeasible(search, design := search.polished(design), brief.over, True)
    inputs.check(space.draws(design[None])[0], space.columns)
    search.response.warn_of_doubts(space.draws(design[None])[0])
    params, levels = space.medians(design), search.levels(design[None])[:, 0]
    mean, stddev = (
        Response(model, anywhere, names)(params[None]) if names else (params[None, :0],) * 2
    )
    moved = (
        search.levels(design[None], torch.ones(1, 1))[0].mean()
        - search.levels(design[None], torch.zeros(1, 1))[0].mean()
    )
    of_sampling = levels[0].view(8, -1).mean(1).std() / 8**0.5 if space.is_random else 0 * moved
    values = dict(zip(inputs.names, params.tolist(), strict=True))
    return Design(
        {
            n: params[pde.functions[n].columns].tolist() if n in pde.functions else values[n]
            for n in pde.declared(values)
        },
        tuple(brief.over),
        goals.sign * levels[0].mean().item(),
        torch.hypot(moved, of_sampling).item(),
        dict(zip(names, mean[0].tolist(), strict=True)),
        dict(zip(names, stddev[0].tolist(), strict=True)),
        solved,
        dict(zip(goals.constraints, (levels[1:] <= 0).double().mean(1).tolist(), strict=True)),
        corrections,
    )
