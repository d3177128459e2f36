"""The data's term of the bound, a mini-batch at a time."""

import hashlib
from collections.abc import Callable

import torch
from torch import Tensor

from .. import _inputs
from .._errors import InputError, suggest, warn
from .._surrogate import Surrogate
from ..nn.emulator import Noise
from ..nn.gaussian import LOG_ROOT_2PI
from ..ops._jets import closure
from .ranks import Ranks

_MOST_POINTS = 512  # of one case in one step; a longer case is subsampled and weighted up


class Field:
    """One draw of the solution, as `Data.observe` sees it. Everything is in the user's units.

    `field("T")` is T at the cases' points, [B, N], and `field("T", "x")` is its derivative along x.
    `field["k"]` is a parameter [B, 1] or a coordinate [B, N].
    """

    def __init__(self, surrogate: Surrogate, x: Tensor, params: Tensor, noise: Noise) -> None:
        self._surrogate, self._x, self._params, self._noise = surrogate, x, params, noise
        self._low, self._length = _inputs.box(surrogate.problem, x.device)

    @staticmethod
    def _index(name: str, names: list[str]) -> int:
        if name not in names:
            raise InputError(f"observe: unknown name '{name}'.{suggest(name, names)}")
        return names.index(name)

    def __getitem__(self, name: str) -> Tensor:
        problem, dims = self._surrogate.problem, self._surrogate.dims
        i = self._index(name, [*problem.domain, *problem.unknown, *problem.known])
        return (
            self._low[i] + self._length[i] * self._x[..., i]
            if i < dims
            else self._params[:, i - dims, None]
        )

    def __call__(self, name: str, *along: str) -> Tensor:
        emulator, problem = self._surrogate.emulator, self._surrogate.problem
        f = self._index(name, list(problem.fields))
        axes = tuple(sorted(self._index(c, list(problem.domain)) for c in along))
        layout, x, params = closure([axes]), self._x, self._params
        raw = emulator._raw(x, params, layout, passive=not self._surrogate.settings.coupled)
        u = emulator._draw(x, params, layout, raw, self._noise, (1,))[0, layout.plain[axes], f]
        for gauge in problem._conditions:
            if (
                gauge.kind == "gauge"
                and gauge.field == f
                and not {a for a, _ in gauge.sites[0]} & set(axes)
            ):
                if axes:
                    raise InputError(
                        f"observe: {name} has a gauge, so it is differentiated only along the gauge's axes"
                    )
                u = u + emulator._gauge_shift(x, params)[f]  # type: ignore[index]
        return u / self._length[list(axes)].prod()


class Likelihood:
    """(cases / mini-batch) times the mini-batch's log-likelihood.

    Direct readings have the closed form N(y; mean, K + noise^2 I). Indirect ones, and noisy
    parameters and positions, take Jensen's bound with one draw.
    """

    def __init__(self, surrogate: Surrogate, data: _inputs.Data, noise: object) -> None:
        problem, device, self.observe = surrogate.problem, surrogate.device, data.observe
        if data.observe is None:
            x, readings, params = _inputs.cases_of(problem, data)
            names = list(problem.fields)
        else:
            x, params = (
                _inputs.points(problem, data.x),
                _inputs.joined(problem, data.unknown, data.known),
            )
            readings = _inputs.tensor(data.readings, "readings").double()
            readings = readings[:, None] if readings.ndim == 1 else readings
            if readings.ndim != 2 or readings.isinf().any():
                raise InputError(
                    f"indirect readings must be finite and [B, M], not {list(readings.shape)}"
                )
            _inputs.check_points(problem, x)
            _inputs.check_parameters(problem, params)
            batch = _inputs.batch_size(x=x, readings=readings, parameters=params)
            x, readings, params = (
                x.double().expand(batch, -1, -1),
                readings.expand(batch, -1),
                params.expand(batch, -1),
            )
            names = [f"reading {i + 1}" for i in range(readings.shape[1])]
        self.noise = _inputs.deviations(noise, names, "noise").to(device)
        if not (self.noise > 0).all():
            raise InputError(
                "the data's noise must be above 0; for solved cases, give the solver's error"
            )
        low, length = _inputs.box(problem, device)
        self.x = (x.detach().to(device) - low) / length
        self.readings, self.params = readings.detach().to(device), params.detach().to(device)
        self.x_noise = (
            _inputs.deviations(data.x_noise, list(problem.domain), "x_noise").to(device) / length
        )
        self.params_noise = torch.cat(
            [
                _inputs.deviations(data.unknown_noise, list(problem.unknown), "unknown_noise"),
                _inputs.deviations(data.known_noise, list(problem.known), "known_noise"),
            ]
        ).to(device)
        self.jitters = bool(self.x_noise.any() or self.params_noise.any())
        if data.observe is None:  # measured points first, so that subsampling can skip the padding
            unused = self.readings.isnan().all(-1)
            order, self.counts = (
                unused.int().argsort(dim=1, stable=True)[..., None],
                (~unused).sum(1),
            )
            self.x, self.readings = (
                self.x.take_along_dim(order, 1),
                self.readings.take_along_dim(order, 1),
            )
        digest = hashlib.sha256()
        for part in (
            self.x,
            self.readings,
            self.params,
            self.noise,
            self.x_noise,
            self.params_noise,
        ):
            digest.update(part.cpu().nan_to_num().numpy().tobytes())
        self.fingerprint = digest.hexdigest()

    @torch.no_grad()
    def warn_if_unexplained(self, surrogate: Surrogate) -> None:
        if self.observe is not None or self.jitters:
            return
        x, y = self.x[:256, :256], self.readings[:256, :256]
        misfit = ((surrogate.mean(x, self.params[:256]) - y) / self.noise).square().nanmean().sqrt()
        if misfit > 2:
            warn(
                f"the model misses the data by {misfit:.2g} times their noise. Check the noise, the "
                'units and the parameters; if the equations lack something, use residual_noise="learn"'
            )

    def log_likelihood(
        self, surrogate: Surrogate, generator: torch.Generator, ranks: Ranks
    ) -> Tensor:
        """This rank's part."""
        total, device = len(self.x), self.x.device
        batch = max(min(total, surrogate.settings.data_batch), ranks.size)

        def draw(kind: Callable[..., Tensor], *shape: int) -> Tensor:
            return kind(shape, generator=generator, dtype=torch.float64, device=device)

        # One case from each of `batch` equal strata, so that a small data set is taken whole.
        chosen = (
            ((torch.arange(batch, device=device) + draw(torch.rand, batch)) * (total / batch))
            .long()
            .clamp(max=total - 1)
        )
        params, weight = (
            self.params.index_select(0, chosen),
            torch.full((batch,), total / batch, dtype=torch.float64, device=device),
        )
        if self.observe is None and self.x.shape[1] > _MOST_POINTS:
            counts, slots = self.counts[chosen, None], torch.arange(_MOST_POINTS, device=device)
            stride = (counts.double() / _MOST_POINTS).clamp(min=1)
            rows = (
                ((slots + draw(torch.rand, batch, _MOST_POINTS)) * stride)
                .long()
                .clamp(max=self.x.shape[1] - 1)
            )
            x, y, weight = (
                self.x[chosen[:, None], rows],
                self.readings[chosen[:, None], rows],
                weight * stride[:, 0],
            )
        else:
            x, y = self.x.index_select(0, chosen), self.readings.index_select(0, chosen)
        if self.jitters:
            x = (x + self.x_noise * draw(torch.randn, *x.shape)).clamp(0, 1)
            moved = params + self.params_noise * draw(torch.randn, *params.shape)
            params = torch.where(surrogate.priors.logarithmic, moved.abs(), moved)
        if self.observe is None:
            x, y, params, weight = ranks.share([x, y, params, weight])
            field = surrogate.emulator(x, params, not surrogate.settings.coupled)
            return (weight * field.log_prob(y, self.noise)).sum()
        x, y, params, weight, *noise = ranks.share(
            [x, y, params, weight, *surrogate.emulator._noise(x, generator)]
        )
        seen = self.observe(Field(surrogate, x, params, (noise[0], noise[1])))
        seen = seen[:, None] if seen.ndim == 1 else seen
        if seen.shape != y.shape:
            raise InputError(f"observe returned {list(seen.shape)} for readings of {list(y.shape)}")
        terms = -0.5 * ((seen - y.nan_to_num()) / self.noise) ** 2 - self.noise.log() - LOG_ROOT_2PI
        return (weight * torch.where(y.isnan(), 0, terms).sum(1)).sum()
