"""Problems that are drawn at random, with closed forms, to see that nothing narrow or rare is lost.

    python -m benchmarks.accuracy.drawn [priors] [outputs] [risks] [--draws 100] [--first 0]

priors    windows, peaks and kinks in one to four parameters, down to 1e-3 of the prior and out to four deviations
outputs   peaks and weights in outputs, down to 1e-5 of the domain
risks     one to four ways to fail, with probabilities from 1e-3 to 1e-7

Each is `fit` with no settings but `inverse = false`.
"""

import argparse
import math
import warnings
from collections import Counter
from collections.abc import Callable
from statistics import median
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special

from benchmarks.records import clock, record
from rgnp_fast import InputError, Problem, RgnpWarning, fit

RIGHT, TOLD, WRONG = "right", "told", "wrong in silence"
_TO_ONE = 4 / (1 - 1 / math.cosh(1))  # the source under which -u'' + 4 u is 1 in the middle
_ROUNDING = 1e-12  # of a value, in a closed form


class Question(NamedTuple):
    """An output's true value in one case."""

    output: str
    parameters: dict[str, float]
    truth: float


class Drawn(NamedTuple):
    """A problem, with questions whose answers are known."""

    keys: dict[str, Any]
    questions: list[Question]


class Outcome(NamedTuple):
    """How a model fared."""

    kind: str  # `RIGHT`, `TOLD` or `WRONG`
    deviations: float = 0.0  # its largest error, among the answers that came with no warning
    note: str = ""


def judged(drawn: Drawn) -> Outcome:
    """Right if every answer is within three deviations; told if each that is not came with a warning or an error."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RgnpWarning)
        try:
            model = fit(Problem(**drawn.keys), inverse=False, progress=False)
        except InputError as error:
            return Outcome(TOLD, note=str(error))
        if model.audit.status != "passed":
            return Outcome(TOLD, note=str(model.audit))
        told, worst = "", Outcome(RIGHT)
        for output, parameters, truth in drawn.questions:
            caught.clear()
            found = model.predict(None, parameters, outputs=[output])
            error = max(abs(found.mean.item() - truth) - _ROUNDING * abs(truth), 0)
            deviations = error / (found.stddev.item() + 1e-300)
            if caught:
                told = told or str(caught[0].message) * (deviations > 3)
            elif deviations > worst.deviations:
                note = f"{output} = {found.mean.item():.9g} for {truth:.9g}, at {parameters}"
                worst = Outcome(WRONG if deviations > 3 else RIGHT, deviations, note)
    return worst._replace(kind=TOLD, note=told) if told and worst.kind == RIGHT else worst


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


class _Feature(NamedTuple):
    """A function of the parameters from 0 to 1, as text and in Python, with places in and beside it."""

    text: str
    value: Callable[[dict[str, float]], float]
    places: list[dict[str, float]]


def _feature(rng: np.random.Generator, priors: dict[str, Any]) -> _Feature:
    """In one parameter, along a diagonal of two, or in a box or a ball of several."""
    names = list(rng.permutation(list(priors))[: rng.integers(1, len(priors) + 1)])
    is_normal = {name: isinstance(priors[name], str) for name in names}
    centre = {
        n: rng.uniform(-3.9, 3.9) / len(names) ** 0.5 if is_normal[n] else rng.uniform(0.05, 0.95)
        for n in names
    }
    spans = {name: 8.0 if is_normal[name] else 1.0 for name in names}
    shape = rng.choice(["window", "peak", "kink", "band", "ball"])
    count = len(names) if shape in ("window", "peak", "ball") else 1
    width = _log_uniform(rng, 1e-3, 0.1) ** (1 / count) / 2
    scaled = [f"({n} - {centre[n]!r}) / {spans[n] * width!r}" for n in names]

    def at(values: dict[str, float]) -> np.ndarray:
        return np.array([(values[n] - centre[n]) / (spans[n] * width) for n in names])

    squares, total = " + ".join(f"({s})^2" for s in scaled), " + ".join(scaled)
    text, value = {
        "window": (
            f"where({' and '.join(f'-1 < {s} < 1' for s in scaled)}, 1, 0)",
            lambda v: float(np.abs(at(v)).max() < 1),
        ),
        "peak": (f"exp(-({squares}))", lambda v: math.exp(-at(v) @ at(v))),
        "kink": (f"max(0, 1 - abs({total}))", lambda v: max(0, 1 - abs(at(v).sum()))),
        "band": (f"where(abs({total}) < 1, 1, 0)", lambda v: float(abs(at(v).sum()) < 1)),
        "ball": (f"where({squares} < 1, 1, 0)", lambda v: float(at(v) @ at(v) < 1)),
    }[shape]
    offsets = [0.1, 0.6, -1.3] / np.sqrt(len(names))
    places = [{n: centre[n] + own * spans[n] * width for n in names} for own in offsets]
    return _Feature(text, value, places)


def in_the_prior(seed: int) -> Drawn:
    """A rod whose conductivity, source or end has a narrow feature in the parameters."""
    rng = np.random.default_rng([1, seed])
    priors = {
        name: "normal(0, 1)" if rng.random() < 0.4 else (0, 1) for name in "abcd"[: 1 + seed % 4]
    }
    feature, size, place = _feature(rng, priors), round(rng.uniform(0.5, 5), 2), rng.integers(3)
    factors = [f"(1 + {size} * {feature.text})" if k == place else "1" for k in range(3)]
    first, last = list(priors)[0], list(priors)[-1]
    keys = {
        "domain": {"x": (0, 1)},
        "fields": ["u"],
        "unknown": priors,
        "equations": [f"-{factors[0]} * exp({first} / 5) * dx(dx(u)) = 8 * {factors[1]}"],
        "conditions": ["u(x=0) = 0", f"u(x=1) = {factors[2]} * (1 + {last} / 10)"],
        "outputs": {"middle": "u(x=0.5)"},
    }
    questions = []
    for near in [*feature.places, {}]:
        values = {
            n: rng.normal() if isinstance(own, str) else rng.random() for n, own in priors.items()
        } | near
        values = {
            n: float(np.clip(v, *(-4, 4) if isinstance(priors[n], str) else (0, 1)))
            for n, v in values.items()
        }
        k, source, end = (1 + size * feature.value(values) * (place == i) for i in range(3))
        truth = source / (k * math.exp(values[first] / 5)) + end * (1 + values[last] / 10) / 2
        questions.append(Question("middle", values, truth))
    return Drawn(keys, questions)


def in_an_output(seed: int) -> Drawn:
    """A narrow peak under an extreme, or a narrow weight under an integral."""
    rng = np.random.default_rng([2, seed])
    width, at, other = _log_uniform(rng, 1e-5, 1e-2), *rng.uniform(0.1, 0.9, 2).round(6).tolist()
    q, moved = rng.uniform(0.5, 2), rng.uniform(0.1, 0.9)

    def peak(x: str, centre: Any = at) -> str:
        return f"exp(-(({x} - {centre}) / {width!r})^2)"

    def smoothed(x: float) -> float:
        return 4 * (x * (1 - x) - width**2 / 2)

    rod = {
        "domain": {"x": (0, 1)},
        "equations": ["-dx(dx(u)) = 8 * q"],
        "conditions": ["u(rest) = 0"],
    }
    square = {"domain": {"x": (0, 1), "y": (0, 1)}, "equations": ["laplacian(u) = 0"]}
    plate = square | {"conditions": ["u(rest) = q * (1 + x * y)"]}
    pulse = {"domain": {"x": (0, 1), "t": (0, 1)}, "equations": ["dt(u) = dx(dx(u))"]}
    pulse["conditions"] = ["u(t=0) = 0", f"u(x=0) = q * max({peak('t')}, t / 2)", "u(x=1) = 0"]
    spot = square | {
        "conditions": [f"u(y=0) = q * {peak('x')} + q * cos(pi * x) / 9", "dn(u)(rest) = 0"]
    }
    area, level = width * math.sqrt(math.pi), 4 * at * (1 - at)
    hot = -optimize.minimize_scalar(
        lambda s: -math.exp(-s * s) - math.cos(math.pi * (at + s * width)) / 9,
        (-1, 0, 1),
        tol=1e-12,
    ).fun
    keys, output, truth = [
        (rod, f"integral(u * {peak('x')}, x) / {area!r}", q * smoothed(at)),
        (rod, f"integral(u * {peak('x', 's')}, x) / {area!r}", q * smoothed(moved)),
        (
            rod,
            f"integral(where(abs(x - {at}) < {width!r}, u, 0), x) / {2 * width!r}",
            q * (level - 4 * width**2 / 3),
        ),
        (rod, f"integral(where(u > q * (1 - {width!r}), 1, 0), x)", math.sqrt(width)),
        (rod, f"minimum(u / q - 4 * x * (1 - x) + q - {peak('x')})", q - 1),
        (
            plate,
            f"integral(u * {peak('x')} * {peak('y', other)}, x, y) / {area**2!r}",
            q * (1 + at * other),
        ),
        (plate, f"integral(u * {peak('x', 's')} * y, x, y) / {area!r}", q * (1 / 2 + moved / 3)),
        (plate, f"maximum(u / (1 + x * y) * (1 + {peak('x')} * {peak('y', other)}))", 2 * q),
        (pulse, "maximum(u, x, t)", q),
        (spot, "maximum(u)", q * hot),
    ][seed % 10]
    keys |= {"fields": ["u"], "unknown": {"q": (0.5, 2), "s": (0.1, 0.9)}, "outputs": {"f": output}}
    return Drawn(keys, [Question("f", {"q": q, "s": moved}, truth)])


class Risk(NamedTuple):
    """A probability, with what was found of it."""

    truth: float
    low: float
    high: float

    @property
    def is_held(self) -> bool:
        return self.low <= self.truth <= self.high

    @property
    def span(self) -> float:
        return self.high / self.low if self.low > 0 else math.inf


def risk(seed: int) -> Risk:
    """Rods side by side, each loaded or weakened by a parameter of its own, fail when one passes a limit."""
    rng = np.random.default_rng([3, seed])
    ways, wanted = 1 + seed % 4, _log_uniform(rng, 1e-7, 1e-3)
    chances = wanted * rng.dirichlet(np.ones(ways))
    unknown, fields, equations, conditions, peaks = {}, list("uvwy"[:ways]), [], [], []
    for name, field, chance in zip("abcd", fields, chances, strict=False):
        far, spread = -float(special.ndtri(chance)), round(_log_uniform(rng, 0.03, 0.3), 3)
        kind = rng.choice(["load", "weak", "either", "cooled"])
        unknown[name] = "normal(0, 1)"
        if kind == "either":  # it fails at both ends of its prior
            far = -float(special.ndtri(chance / 2))
        equations.append(
            {
                "load": f"-dx(dx({field})) = 8 * (1 + {spread} * ({name} - {far!r}))",
                "weak": f"-exp({spread} * ({name} + {far!r})) * dx(dx({field})) = 8",
                "either": f"-dx(dx({field})) = 8 * (1 + {spread / 8} * ({name}^2 - {far * far!r}))",
                "cooled": f"-dx(dx({field})) + 4 * exp({spread} * ({far!r} - {name})) * {field} = {_TO_ONE!r}",
            }[kind]
        )
        conditions.append(f"{field}(rest) = 0")
        peaks.append(f"{field}(x=0.5)")
    worst = peaks[0]
    for own in peaks[1:]:
        worst = f"max({worst}, {own})"
    problem = Problem(
        domain={"x": (0, 1)},
        fields=fields,
        unknown=unknown,
        equations=equations,
        conditions=conditions,
        outputs={"worst": worst},
    )
    with warnings.catch_warnings(action="ignore"):
        found = fit(problem, inverse=False, progress=False).propagate(None, ["worst"], seed=seed)
        low, high = found.exceeds_interval(1.0)
    return Risk(-math.expm1(np.log1p(-chances).sum()), low.item(), high.item())


def measure(kind: str, seeds: range) -> None:
    start = clock()
    if kind == "risks":
        risks = [risk(seed) for seed in seeds]
        for seed, own in zip(seeds, risks, strict=True):
            print(f"{seed}: {own}\n" * (not own.is_held or own.span > 2), end="")
        held, span = sum(own.is_held for own in risks), median(own.span for own in risks)
        return record("drawn", kind, start, draws=len(seeds), held=held, span=span)
    counts = Counter[str]()
    for seed in seeds:
        outcome = judged((in_the_prior if kind == "priors" else in_an_output)(seed))
        counts[outcome.kind] += 1
        print(f"{seed}: {outcome}\n" * (outcome.kind != RIGHT), end="", flush=True)
    return record(
        "drawn", kind, start, draws=len(seeds), **{k: counts[k] for k in (RIGHT, TOLD, WRONG)}
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("kinds", nargs="*", default=["priors", "outputs", "risks"])
    parser.add_argument("--draws", type=int, default=100)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    arguments = parser.parse_args()
    for kind in arguments.kinds:
        measure(kind, range(arguments.first, arguments.first + arguments.draws))
