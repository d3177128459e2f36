"""Training settings: one list for keywords, flags and `[train]` tables."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import torch

from ..errors import InputError, suggest
from ..nn.heads import HEADS
from ..ops.backends import BACKENDS
from ..ops.nw_project.config import KERNELS
from ..optim.soap import SHORT_MEMORY
from ..problem.pde import PDE
from .ansatz import FAST, Ansatz

ENGINES = "auto", "builtin", "ngsolve"
SAMPLERS = ("uniform", "boundary", "adaptive", "fixed")
_DEFAULTS_BY_DIMS: dict[int, dict[str, Any]] = {
    1: {"lattice": 32, "channels": 8, "readings": 30},
    2: {"readings": 60},
    3: {"points": 6, "readings": 100, "lattice": 4, "inverse_batch": 24},
    4: {"points": 6, "readings": 100, "lattice": 4, "inverse_batch": 24},
}
# Many small steps get further than few large ones, so these apply unless `steps` is given.
_SMALL_STEPS = {"batch": 96, "inverse_batch": 24, "inverse_every": 4}
# The default run is brief. One that shows itself to be harder takes this many steps, and so does one
# with more unknown parameters than GICNet learns in a brief run.
LONG_RUN, _FEW_UNKNOWNS = 10000, 2
# For a nonlinear problem that amplifies an early error quickly. Such a solution steepens, and a
# deeper network of the same cost follows a front better.
_MOST_CAUSAL = 4.5
_STEPS_PER_E_FOLD, _MOST_STEPS = 4000, 40000
_DEEPER = {"width": 48, "depth": 6}
# For those, and around a small cut: a few points hold most of the residual.
_PEAKED: dict[str, Any] = {"robust": True, "sampling": "adaptive"}
# For a problem with interfaces, singular points, layers or tables.
_ROUGH: dict[str, Any] = {"steps": 8000, "batch": 128, "inverse_every": 5}
# A grid that never moves needs many more nodes. These are the paper's.
_FIXED_NODES = {1: 30, 2: 225, 3: 512, 4: 1296}
_FIXED_POINTS_PER_STEP = 2048
_MOST_LATTICE = {1: 128, 2: 16, 3: 6, 4: 4}  # that a function's terms may call for
_FEWEST_STEPS_FOR_MOMENTUM = 1000
_FEW_TERMS, _FUNCTION_STEPS = 20, (8000, 14000)  # up to that many terms of functions, and beyond
_MANY_TERMS, _FUNCTION_WIDTHS = 64, (96, 128)
_MARCH = 0.2  # keeps a growing solution from settling on the trivial one


def _setting(default: Any, help: str, *allowed: Any) -> Any:
    """One field of `Settings`.

    `allowed` is the least and the greatest number, or words, or both.
    """
    return dataclasses.field(default=default, metadata={"help": help, "allowed": allowed})


@dataclass(frozen=True)
class Settings:
    """How a model is built and trained. docs/settings.md describes each."""

    target: float | None = _setting(None, "stop once the relative error is below this", 1e-9, 1.0)
    emulator: str = _setting("auto", "what predicts the fields", "auto", "network", "basis")
    inverse: bool = _setting(True, "train GICNet, which infers in a single pass")
    steps: int = _setting(2400, "optimiser steps", 1, 10**9)
    seed: int = _setting(0, "random seed", 0, 2**63 - 1)
    batch: int = _setting(192, "parameter draws per step", 1, 10**6)
    points: int = _setting(4, "random points per draw", 1, 10**7)
    width: int = _setting(64, "units in each of the emulator's hidden layers", 1, 4096)
    depth: int = _setting(4, "the emulator's hidden layers", 1, 32)
    rank: int = _setting(0, "low-rank columns of the emulator's covariance", 0, 64)
    covariance: str = _setting("diagonal", "the diagonal part of it", "diagonal", "white")
    residual_noise: float | str = _setting(
        "auto", "deviation of the scaled residual", 1e-12, 1e6, "auto", "learn"
    )
    optimizer: str = _setting("soap", "the optimiser", "soap", "adam")
    learning_rate: float = _setting(1e-2, "the emulator's peak rate", 1e-12, 10.0)
    inverse_rate: float = _setting(8e-3, "GICNet's peak rate", 1e-12, 10.0)
    momentum: float = _setting(0.99, "SOAP's memory of earlier gradients", 0.0, 0.999)
    sampling: Any = _setting("uniform", "where the points go", *SAMPLERS)
    extremes: float = _setting(0.0, "how far the draws lean to the ends of the priors", 0.0, 1.0)
    fourier: int = _setting(0, "sine and cosine features per axis", 0, 64)
    march: float = _setting(0.0, "share of the steps spent advancing through time", 0.0, 1.0)
    causal: float = _setting(
        0.0, "e-folds by which the residual's weight falls over time", 0.0, 20.0
    )
    robust: bool = _setting(False, "a large residual counts by its size, not its square")
    inverse_rank: int = _setting(0, "low-rank columns of GICNet's covariance", 0, 64)
    inverse_batch: int = _setting(48, "cases that GICNet reads per update", 1, 10**6)
    inverse_every: int = _setting(2, "steps from one of its updates to the next", 1, 100)
    inverse_width: int = _setting(96, "units in each of GICNet's last layers", 1, 4096)
    inverse_degree: int = _setting(0, "of a polynomial fit that GICNet also reads", 0, 16)
    inverse_modes: int = _setting(6, "learned modes of each field, in another such fit", 0, 256)
    readings: int = _setting(40, "typical readings per such case", 1, 10**6)
    channels: int = _setting(16, "GICNet's channels", 1, 1024)
    lattice: int = _setting(8, "its lattice's nodes per axis", 1, 1024)
    head: Any = _setting("conv", "its head", *HEADS)
    kernel: str = _setting("rbf", "its projection's kernel", *KERNELS)
    coupled: bool = _setting(False, "the paper's gradient: GICNet reads the emulator's own draw")
    data_batch: int = _setting(32, "cases of the data per step", 1, 10**6)
    audit: int | str = _setting(
        "auto", "cases to solve for the verdict; 0 is none", 0, 10**5, "auto"
    )
    tolerance: float = _setting(0.01, "the relative error within which a model passes", 1e-6, 1.0)
    teach: str = _setting("auto", "when solved cases join the training", "auto", "never", "always")
    engine: str = _setting("auto", "the solver's engine", *ENGINES)
    backend: str | None = _setting(None, "back end, for the ops that it implements", *BACKENDS)
    device: str = _setting("cpu", "cpu, cuda or cuda:N")
    dtype: str = _setting("float32", "the networks' precision", "float32", "float64")

    @property
    def torch_dtype(self) -> torch.dtype:
        return getattr(torch, self.dtype)

    @property
    def most_readings(self) -> int:
        return 3 * self.readings

    def stored(self) -> dict[str, Any]:
        """The settings for JSON. A user's own function or module is recorded only as having been one."""
        return {key: "custom" if callable(value) else value for key, value in vars(self).items()}


FIELDS = {field.name: field for field in dataclasses.fields(Settings)}


def _checked(name: str, value: Any, where: str) -> Any:
    if name not in FIELDS:
        raise InputError(f"{where}unknown setting '{name}'.{suggest(name, FIELDS)}")
    default, allowed = FIELDS[name].default, FIELDS[name].metadata["allowed"]
    if isinstance(value, torch.dtype | torch.device):
        value = str(value).removeprefix("torch.")
    words = [a for a in allowed if isinstance(a, str)]
    limits = [a for a in allowed if not isinstance(a, str)]
    is_custom = (name == "sampling" and callable(value)) or (
        name == "head" and isinstance(value, torch.nn.Module)
    )
    if (
        is_custom
        or (value is None and default is None)
        or (isinstance(value, str) and value in words)
    ):
        return value
    if not allowed and type(value) is type(default):
        return value
    whole = bool(limits) and isinstance(limits[0], int)
    if limits and isinstance(value, Real) and not isinstance(value, bool):
        integral = isinstance(value, Integral) or (
            math.isfinite(value) and float(value).is_integer()
        )
        if limits[0] <= value <= limits[1] and (integral or not whole):
            return int(value) if whole else float(value)  # type: ignore[call-overload]
    options = [f"'{word}'" for word in words]
    if limits:
        options.insert(0, f"a {'whole ' * whole}number from {limits[0]:g} to {limits[1]:g}")
    wanted = " or ".join(options) or ("true or false" if isinstance(default, bool) else "text")
    raise InputError(f"{where}{name} must be {wanted}, not {value!r:.60}")


def checked(given: Mapping[str, Any], where: str = "") -> dict[str, Any]:
    return {name: _checked(name, value, where) for name, value in given.items()}


def train_table(pde: PDE) -> dict[str, Any]:
    return checked(pde.keys["train"], f"{pde.name}, train: ")


def _for_functions(pde: PDE) -> dict[str, Any]:
    """The networks grow with the number of terms."""
    terms, unknown = (
        sum(prior.is_term for prior in kind.values()) for kind in (pde.parameters, pde.unknown)
    )
    if not terms:
        return {}
    sizes: dict[str, Any] = {
        "width": _FUNCTION_WIDTHS[terms > _MANY_TERMS],
        "steps": _FUNCTION_STEPS[terms > _FEW_TERMS],
    }
    sizes |= {"batch": 256, "inverse_every": 8, "inverse_batch": 32}
    if unknown:
        dims, widest = pde.domain.dims, max(len(f.axes) for f in pde.functions.values())
        usual = _DEFAULTS_BY_DIMS[dims]
        waves = math.ceil(1.2 * unknown ** (1 / widest))
        sizes["lattice"] = min(
            max(usual.get("lattice", Settings.lattice), waves), _MOST_LATTICE[dims]
        )
        sizes["inverse_modes"] = 0  # a few modes cannot span what a function does
        sizes["readings"] = max(usual["readings"], unknown)
        sizes["inverse_width"] = max(Settings.inverse_width, 32 * math.ceil(unknown / 24))
    return sizes


def _for_peaks(pde: PDE, ansatz: Ansatz, chosen: Mapping[str, Any]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    if pde.functions or chosen.get("coupled"):  # that gradient is to give the paper's bound
        return values
    if ansatz.has_small_cut or ansatz.growth >= FAST:
        values |= _PEAKED
    if ansatz.growth >= FAST:
        values |= {} if _DEEPER.keys() & chosen.keys() else _DEEPER
        values |= {"causal": round(min(ansatz.growth, _MOST_CAUSAL), 1), "steps": LONG_RUN}
        if pde.domain.dims > 1 and "steps" not in chosen:
            steps = min(max(_STEPS_PER_E_FOLD * round(ansatz.growth), LONG_RUN), _MOST_STEPS)
            values |= {"steps": steps, "batch": Settings.batch, "inverse_every": 6}
    return values


def resolve(pde: PDE, given: Mapping[str, Any], ansatz: Ansatz | None = None) -> Settings:
    """Defaults for this problem and what its ansatz shows, then its `[train]` table, then `given`."""
    dims, given = pde.domain.dims, checked(given)
    chosen = train_table(pde) | given
    values: dict[str, Any] = (
        _DEFAULTS_BY_DIMS[dims]
        | ({} if "steps" in chosen else _SMALL_STEPS)
        | (_ROUGH if ansatz and ansatz.is_rough else {})
        | ({"steps": LONG_RUN} if len(pde.unknown) > _FEW_UNKNOWNS else {})
        | (_for_peaks(pde, ansatz, chosen) if ansatz else {})
        | _for_functions(pde)
        | chosen
    )
    if values.get("steps", Settings.steps) < _FEWEST_STEPS_FOR_MOMENTUM:
        values.setdefault("momentum", SHORT_MEMORY)
    sampling = values.get("sampling")
    if sampling == "fixed":
        points = given.get("points", max(values.get("points", 0), _FIXED_NODES[dims]))
        batch = min(values.get("batch", Settings.batch), max(4, _FIXED_POINTS_PER_STEP // points))
        values |= {"points": points, "batch": given.get("batch", batch)}
    elif pde.is_initial_value and not callable(sampling):
        values.setdefault("march", _MARCH)
    return Settings(**values)


def usable_device(name: str) -> torch.device:
    """The device of this name, if torch has it."""
    try:
        device = torch.device(name)
    except RuntimeError:
        raise InputError(f"device must be cpu, cuda or cuda:N, not {name!r}") from None
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise InputError(
            f"device '{name}' was asked for, but torch sees {torch.cuda.device_count()} GPU(s)"
        )
    if device.type not in ("cpu", "cuda"):
        raise InputError(f"device must be cpu, cuda or cuda:N, not {name!r}")
    return device
