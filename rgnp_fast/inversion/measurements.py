"""The readings behind one posterior, as one flat list: column by column, and sorted within each."""

import itertools
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..forward.model import ForwardModel
from ..observations.observation import Observation
from ..observations.records import Records, records_of

_PIECE = 1 << 16  # points that go through a network at once

# Each takes points [K, N, D] in unit coordinates and parameters [K, P].
Fields = Callable[[Tensor, Tensor], Tensor]  # gives [K, N, F]
Output = Callable[[str, Tensor, Tensor], Tensor]  # for the output of this name, gives [K, N]


class Experiment(NamedTuple):
    """The points that were read under one set of known parameters."""

    rows: slice
    known: Tensor  # [W]


class Measurements:
    """The readings of some cases that share their unknowns.

    Attributes:
        x: [N, D], in unit coordinates.
        names: of the columns in which something was read.
        y, noise: [M]. The noise is NaN where it is unknown.
        rows: [M], the point of each reading.
        parts: for each column, its slice of the M.
    """

    def __init__(self, model: ForwardModel, cases: Observation) -> None:
        self.model, self.pde, self.noise_model = model, model.pde, cases.noise_model
        case, point = cases.measured.nonzero().T
        x, values = model.domain.to_unit(cases.x[case, point]), cases.values[case, point]
        noise, known = cases.noise.expand_as(cases.values), cases.params[:, model.unknown :]
        # Sorted, so that the order of the rows cannot change even the rounding.
        keys = torch.cat([x, values, known[case]], 1).detach().cpu().numpy()
        order = torch.from_numpy(np.lexsort(keys.T)).to(x.device)
        self.x, self.cases, values = x[order], case[order], values[order]
        settings = keys[order.cpu().numpy(), keys.shape[1] - known.shape[1] :]
        ends = [0, *(1 + np.flatnonzero(np.diff(settings, axis=0).any(1))).tolist(), len(x)]
        self.experiments = [
            Experiment(slice(start, end), known[self.cases[start]])
            for start, end in itertools.pairwise(ends)
        ]
        self.is_read = ~values.isnan().all(0)
        self.names = list(itertools.compress(cases.names or self.pde.fields, self.is_read))
        self.seen = ~values[:, self.is_read].isnan()
        self.columns, self.rows = self.seen.T.nonzero().T
        self.y = values[:, self.is_read][self.rows, self.columns]
        self.noise = noise[case, point][order][:, self.is_read][self.rows, self.columns]
        ends = [0, *self.seen.sum(0).cumsum(0).tolist()]
        self.parts = [slice(start, end) for start, end in itertools.pairwise(ends)]

    @property
    def moves_the_model(self) -> bool:
        """Whether a gradient is wanted in something that the predictions depend on."""
        return self.x.requires_grad or self.experiments[0].known.requires_grad

    @cached_property
    def records(self) -> list[Records]:
        """For each column."""
        x, cases = self.x.detach().cpu().numpy(), self.cases.cpu().numpy()
        rows = (self.rows[part].cpu().numpy() for part in self.parts)
        return [records_of(x[some], cases[some], self.pde.time) for some in rows]

    def params(self, z: Tensor, experiment: Experiment) -> Tensor:
        """All the parameters [K, P], for unknowns [K, Z] in standard coordinates."""
        unknown = self.model.unknown_priors.physical(z)
        return torch.cat([unknown, experiment.known.expand(len(z), -1)], 1)

    def flat(self, table: Tensor) -> Tensor:
        """The values that were read, [K, M], from a table [K, N, columns]."""
        if len(self.y) == self.seen.numel():
            return table.mT.flatten(1)
        return table[:, self.rows, self.columns]

    def _table(self, rows: slice, params: Tensor, fields: Fields, output: Output) -> Tensor:
        x, names_read = self.x[rows].expand(len(params), -1, -1), self.pde.fields
        if tuple(self.names) == names_read:
            return fields(x, params)
        if set(self.names) <= set(names_read):
            return fields(x, params).mT[:, list(map(names_read.index, self.names))].mT
        table = x.new_zeros(*x.shape[:2], len(self.names))
        if at := [i for i, name in enumerate(self.names) if name in names_read]:
            table[..., at] = fields(x, params)[..., [names_read.index(self.names[i]) for i in at]]
        for i, name in enumerate(self.names):
            if name not in names_read and (seen := self.seen[rows, i]).any():
                table[:, seen, i] = output(name, x[:, seen], params)
        return table

    def read(self, z: Tensor, fields: Fields, output: Output, piece: int = _PIECE) -> Tensor:
        """What the sensors would read, [K, M], from at most `piece` points at a time."""
        tables = []
        for experiment in self.experiments:
            first, end = experiment.rows.start, experiment.rows.stop
            for start in range(first, end, piece):
                rows = slice(start, min(start + piece, end))
                some = self.params(z, experiment).split(piece // (rows.stop - start))
                tables.append(_joined([self._table(rows, p, fields, output) for p in some], 0))
        return self.flat(_joined(tables, 1))


def _joined(parts: list[Tensor], dim: int) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, dim)
