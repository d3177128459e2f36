"""What an analysis takes the parameters to be: fixed numbers, independent priors, or joint draws."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from ..errors import InputError, suggest, warn
from ..forward.verdict import percent
from ..inversion.belief import Belief, known_of
from ..observations import arrays
from ..observations.sources import as_readings, is_table, table_of
from ..problem.pde import PDE
from ..problem.priors import KINDS, Prior, Priors, constant

_CLOSE = 1e-15  # to 0 or 1, as a quantile may come


def prior_or_number(value: Any, where: str) -> Prior | float:
    """A number; or a prior, as a problem file writes one."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, str) and (text := value.strip()).startswith("[") and text.endswith("]"):
        value = text[1:-1].split(",")
    is_text_of_prior = isinstance(value, str) and value.strip().partition("(")[0].strip() in KINDS
    if is_text_of_prior or isinstance(value, list | tuple):
        return Prior.parse(value, where)
    try:
        return constant(value, where)
    except InputError:
        if isinstance(value, str) and "," in value:
            return Prior.parse(value, where)  # its message names the kinds of prior
        raise


def scrambled(count: int, dims: int, seed: int, sets: int = 1) -> Tensor:
    """[sets, count, dims]: independent sets of Sobol's points."""
    if not isinstance(seed, int | np.integer) or not 0 <= seed < 1 << 50:
        raise InputError(f"seed must be a whole number that is not negative, not {seed!r:.40}")
    engines = (SobolEngine(max(dims, 1), True, int(seed) * 4096 + k) for k in range(sets))
    u = torch.stack([e.draw(count, dtype=torch.float64)[:, :dims] for e in engines])
    return u.clamp(1e-12, 1 - 1e-12)


class Joint(NamedTuple):
    """Draws of some parameters together."""

    columns: list[int]
    draws: Tensor  # [S, len(columns)]


def _is_draws(value: Any) -> bool:
    """Two numbers are a range."""
    is_array = (
        isinstance(value, list | tuple | np.ndarray | Tensor) and getattr(value, "ndim", 1) > 0
    )
    return is_array and len(value) > 2


class Inputs:
    """A distribution over all of a problem's parameters.

    Args:
        given: a dict, a belief, a table of draws, or a list of those. Later ones win.

    Attributes:
        fixed: the value of each parameter that does not vary, by its number.
        independent: the prior of each that varies on its own.
        joint: the others.
    """

    def __init__(self, pde: PDE, given: Any = None) -> None:
        self.pde, self.names, self.trained = pde, list(pde.parameters), Priors(pde.priors)
        self.fixed: dict[int, float] = {}
        self.independent: dict[int, Prior] = dict(enumerate(pde.priors))
        self.joint: Joint | None = None
        self._normal: tuple[Tensor, Tensor] | None = None  # see `smoothed`
        is_list = isinstance(given, list | tuple) and all(
            isinstance(p, Mapping | Belief) or is_table(p) for p in given
        )
        for part in given if is_list else [] if given is None else [given]:
            self._take(part)

    def _take(self, given: Any) -> None:
        pde = self.pde
        if isinstance(given, Belief):
            if len(given.mean) != 1 or list(given.names) != list(pde.unknown):
                raise InputError(
                    f"parameters: a belief must be of one case of {pde.name}, and this has "
                    f"{len(given.mean)} of {', '.join(pde.declared(given.names))}"
                )
            self._take_draws(
                dict(zip(given.names, given.samples[:, 0].detach().cpu().T, strict=True))
            )
            for column, value in enumerate(known_of(given), len(pde.unknown)):
                self.set(column, value)
        elif is_table(given):
            table = table_of(as_readings(given), pde, [], self.names)
            self._take_draws({n: column for n, column in table.columns.items() if n in self.names})
        elif isinstance(given, Mapping):
            self._take_named(given)
        else:
            draws = arrays.tensor(given, "parameters")
            if draws.ndim != 2 or draws.shape[1] not in (len(self.names), len(pde.unknown)):
                raise InputError(
                    f"parameters must be a dict, a belief, a table, or draws [S, {len(self.names)}]; "
                    f"not {list(draws.shape)}"
                )
            self._take_draws(dict(zip(self.names, draws.T, strict=False)))

    def _take_named(self, given: Mapping[str, Any]) -> None:
        declared = self.pde.declared(self.names)
        for name in given:
            if name not in declared and name not in self.names:
                raise InputError(f"there is no parameter {name!r:.60}.{suggest(name, declared)}")
        given = arrays.with_terms(self.pde, given)
        if draws := {name: value for name, value in given.items() if _is_draws(value)}:
            self._take_draws(draws)
        for name in (name for name in given if name not in draws):
            self.set(self.names.index(name), prior_or_number(given[name], f"parameters, {name}"))

    def _take_draws(self, draws: Mapping[str, Any]) -> None:
        columns = [
            arrays.tensor(part, name).detach().cpu().double().flatten()
            for name, part in draws.items()
        ]
        if not columns or self.joint is not None or len({len(part) for part in columns}) > 1:
            raise InputError(
                "parameters: give one table of draws, with columns of equal length named among "
                + ", ".join(self.pde.declared(self.names))
            )
        varied = {}
        for name, drawn in zip(draws, columns, strict=True):
            if not drawn.isfinite().all():
                raise InputError(f"parameters: a draw of {name} is missing, or not finite")
            self.set(number := self.names.index(name), drawn[0].item())
            if drawn.max() > drawn.min():
                varied[number] = drawn
        self.fixed = {number: value for number, value in self.fixed.items() if number not in varied}
        self.joint = Joint(list(varied), torch.stack(list(varied.values()), 1)) if varied else None

    def set(self, column: int, value: Prior | float) -> None:
        """Fixes one parameter, or gives it a prior."""
        if self.joint is not None and column in self.joint.columns:
            kept = [i for i, other in enumerate(self.joint.columns) if other != column]
            others = [self.joint.columns[i] for i in kept]
            self.joint = Joint(others, self.joint.draws[:, kept]) if kept else None
        self.fixed.pop(column, None), self.independent.pop(column, None)
        if isinstance(value, Prior):
            self.independent = dict(sorted((self.independent | {column: value}).items()))
        else:
            self.fixed[column] = value

    def smoothed(self) -> "Inputs":
        """The same, with a normal distribution in place of any draws. It then has a density, and tails."""
        if self.joint is None:
            return self
        other, z = copy.copy(self), self._joint_priors.standard(self.joint.draws)
        sizes, axes = torch.linalg.eigh(torch.atleast_2d(z.T.cov()))
        other._normal = z.mean(0), axes * sizes.clamp(min=0).sqrt()
        return other

    @property
    def _joint_priors(self) -> Priors:
        return Priors([self.pde.priors[i] for i in (self.joint.columns if self.joint else ())])

    @property
    def latent(self) -> Priors:
        """The priors of the independent numbers from which the parameters follow."""
        more = (
            [Prior("normal", 0, 1)] * len(self._normal[0])
            if self._normal
            else [Prior("uniform", 0, 1)]
        )
        return Priors([*self.independent.values(), *(more if self.joint else [])])

    @property
    def dims(self) -> int:
        return len(self.latent)

    @property
    def varying(self) -> list[int]:
        return sorted([*self.independent, *(self.joint.columns if self.joint else ())])

    def of_latent(self, z: Tensor) -> Tensor:
        """Parameters [..., P], from the standard coordinates [..., dims] of `latent`."""
        values, count = self.latent.physical(z), len(self.independent)
        params = z.new_zeros(*z.shape[:-1], len(self.names))
        params[..., list(self.fixed)] = z.new_tensor(list(self.fixed.values()))
        params[..., list(self.independent)] = values[..., :count]
        if self.joint is not None and self._normal is not None:
            standard = self._normal[0] + values[..., count:] @ self._normal[1].T
            params[..., self.joint.columns] = self._joint_priors.physical(
                self._joint_priors.reflected(standard)
            )
        elif self.joint is not None:
            total = len(self.joint.draws)
            rows = (values[..., count] * total).long().clamp(0, total - 1)
            params[..., self.joint.columns] = self.joint.draws[rows]
        return params

    def at(self, quantiles: Tensor) -> Tensor:
        """Parameters [..., P], from uniform numbers [..., dims]."""
        return self.of_latent(self.latent.from_uniform(quantiles.clamp(_CLOSE, 1 - _CLOSE)))

    def normal_numbers(self, params: Tensor, columns: Sequence[int]) -> Tensor:
        """[B, dims]: the standard normal numbers that give these columns of parameters [B, P]; NaN for the rest."""
        normals = params.new_full((len(params), self.dims), torch.nan)
        for k, (column, prior) in enumerate(self.independent.items()):
            if column in columns:
                single = Priors([prior])
                normals[:, k] = torch.special.ndtri(
                    single.to_uniform(single.standard(params[:, [column]]))
                )[:, 0]
        return normals

    def medians(self) -> Tensor:
        middle = self.at(torch.full((self.dims,), 0.5, dtype=torch.float64))
        if self.joint is not None:
            middle[self.joint.columns] = self.joint.draws.median(0).values
        return middle

    def check(self, params: Tensor, among: Sequence[int] | None = None) -> None:
        """Refuses impossible draws [S, P], and warns of those outside the priors that the model was trained on."""
        is_outside = arrays.outside_priors(self.pde, params)
        is_new = [self.independent.get(i) != prior for i, prior in enumerate(self.pde.priors)]
        changed = [i for i, new in enumerate(is_new) if new or i in (among or ())]
        if names := self.pde.declared(self.names[i] for i in changed if is_outside[:, i].any()):
            share = is_outside[:, changed].any(1).double().mean().item()
            warn(
                f"{percent(share)} of the draws are outside the prior of {' or '.join(names)}; the model "
                "was not trained there"
            )
