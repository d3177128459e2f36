"""What `infer` returns."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..errors import InputError
from ..nn.gaussian import Gaussian, shape_of_draws
from ..notebook import html_table
from .summary import HEADER, CaseFigures, summarise, summary_rows

SAMPLES = 2000
HOW = {"emulator": "", "corrected": "corrected by the solver", "solver": "on the solver alone"}
_CHAINS = 4  # into which the draws are dealt for ArviZ
_CASES_SHOWN = 10  # in a notebook


class Origin(NamedTuple):
    """How a belief came about."""

    columns: Sequence[str]  # of the readings
    noise: Tensor  # [B, F]
    noise_samples: Tensor | None  # [SAMPLES, B, F]
    methods: Sequence[str]
    forecast: Callable[[Tensor, Sequence[str], Any, Any, Any], Gaussian] | None
    r_hat: Tensor | None = None
    known: Tensor | None = None  # [B, W], under which the readings were taken


class Belief:
    """A distribution over the unknown parameters of each case, in the user's units.

    Attributes:
        names: of the parameters, in order.
        mean, stddev: [B, Z]
        effective_samples: [B], what the refinement's weighted draws are worth; None without it.
        r_hat: [B], the worst unknown's split R-hat, where chains were run; otherwise NaN or None.
        noise: [B, F], each column's: the posterior mean if it was unknown, and otherwise as given.
        columns: the names of those.
        method: for each case, what its posterior rests on: "emulator", "corrected" (the emulator,
            corrected by the solver) or "solver" (alone).
        corrected: [B], whether the solver has removed the emulator's error.
    """

    def __init__(
        self,
        names: Sequence[str],
        mean: Tensor,
        stddev: Tensor,
        draw: Callable[[], Tensor],
        effective_samples: Tensor | None = None,
        *,
        origin: Origin | None = None,
    ) -> None:
        self.names, self.mean, self.stddev = tuple(names), mean, stddev
        self._draw, self.effective_samples = draw, effective_samples
        self._origin = origin = origin or Origin(
            (), mean[:, :0], None, ["emulator"] * len(mean), None
        )
        self.columns = tuple(origin.columns)
        self.noise = origin.noise
        self.method = tuple(origin.methods)
        self.r_hat = origin.r_hat
        self.corrected = mean.new_tensor([m != "emulator" for m in self.method], dtype=torch.bool)

    def __repr__(self) -> str:
        if len(self.mean) != 1:
            declared = dict.fromkeys(name.partition("[")[0] for name in self.names)
            return f"Belief({len(self.mean)} cases of {', '.join(declared)})"
        rows = zip(self.names, self.mean[0].tolist(), self.stddev[0].tolist(), strict=True)
        parts = (
            f"the function {n.partition('[')[0]}" if "[" in n else f"{n} = {mean:.5g} +- {sd:.2g}"
            for n, mean, sd in rows
        )
        values = ", ".join(dict.fromkeys(parts))
        return f"Belief({values}{HOW[self.method[0]] and '; ' + HOW[self.method[0]]})"

    def _repr_html_(self) -> str:
        cases, rows = len(self.mean), []
        for case, figures in enumerate(case_figures(self, shown := min(cases, _CASES_SHOWN))):
            how = HOW[self.method[case]] or "on the emulator"
            summary = summary_rows(summarise(figures), "belief.predict")
            rows += [[str(case), *row, how] for row in summary]
        caption = (
            f"Posterior: the first {shown} of {cases:,} cases" if shown < cases else "Posterior"
        )
        header, *rows = (row[cases == 1 :] for row in (["case", *HEADER, "found"], *rows))
        return html_table(caption, header, rows)

    @cached_property
    def samples(self) -> Tensor:
        """Draws [2000, B, Z], equally weighted."""
        return self._draw()

    def sample(
        self, count: int | Sequence[int] = (), *, generator: torch.Generator | None = None
    ) -> Tensor:
        """Draws [*count, B, Z], drawn from `samples`."""
        cases, device = len(self.mean), self.mean.device
        shape, source = (*shape_of_draws(count), cases), generator.device if generator else device
        picks = torch.randint(SAMPLES, shape, generator=generator, device=source).to(device)
        return self.samples[picks, torch.arange(cases, device=device)]

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """The low and high ends [B, Z] of the central interval that holds this probability."""
        if not 0 < level < 1:
            raise ValueError(f"level must be between 0 and 1, not {level}")
        ordered, tail = self.samples.sort(0).values, int((1 - level) / 2 * SAMPLES)
        return ordered[tail], ordered[-1 - tail]

    def predict(self, x: Any, known: Any = None, outputs: Sequence[str] | None = None) -> Gaussian:
        """The fields or `outputs` at x, over the posterior: `mean` and `stddev` [B, N, F].

        The deviation leaves out the sensors' noise. If the posterior needed the solver, this may too.

        Args:
            known: by default, those of the readings. Others give a forecast.
        """
        if self._origin.forecast is None:
            raise InputError("only a belief that `infer` returned can predict")
        return self._origin.forecast(self.samples, self.method, x, known, outputs)

    def draws(self) -> dict[str, Tensor]:
        """The `samples` by name, each [2000, B]; and for a noise that was unknown, `u_noise` and so on."""
        draws = dict(zip(self.names, self.samples.unbind(2), strict=True))
        noise = self._origin.noise_samples
        for name, column in zip(
            self.columns, () if noise is None else noise.unbind(2), strict=False
        ):
            if (column.amax(0) > column.amin(0)).any():
                draws.setdefault(f"{name}_noise", column)
        return draws

    def to_arviz(self) -> Any:
        """The draws as ArviZ's `InferenceData`. Several cases get a dimension called `case`.

        The draws are resampled, so what they are worth is `effective_samples`, not ArviZ's estimate.
        """
        try:
            import arviz
        except ImportError:
            raise ImportError('to_arviz needs ArviZ: pip install "rgnp-fast[arviz]"') from None
        draws = {
            name: column.detach().cpu().unflatten(0, (_CHAINS, -1)).squeeze(2).numpy()
            for name, column in self.draws().items()
        }
        dims = {name: ["case"] for name in draws if len(self.mean) != 1}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=draws, dims=dims)
        return arviz.from_dict({"posterior": draws}, dims=dims)


def known_of(belief: Belief) -> list[float]:
    """The known parameters of its first case's readings, if it has any."""
    return [] if belief._origin.known is None else belief._origin.known[0].tolist()


def case_figures(belief: Belief, count: int = 1) -> list[CaseFigures]:
    """The figures of a belief's first cases, for `summarise`."""
    draws = {name: column.detach().cpu().numpy() for name, column in belief.draws().items()}
    mixing = {"r_hat": belief.r_hat, "effective_samples": belief.effective_samples}
    return [
        CaseFigures(
            {name: column[:, b] for name, column in draws.items()},
            belief.mean[b].tolist(),
            belief.stddev[b].tolist(),
            {name: figure[b].item() for name, figure in mixing.items() if figure is not None},
            belief.method[b],
        )
        for b in range(count)
    ]
