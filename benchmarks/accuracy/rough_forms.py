"""Closed forms with jumps, kinks, sources, layers and integrals. `verdicts.py` trains them."""

import math

import torch
from torch import cos, cosh, erfc, exp, pi, sin, sqrt, where

from benchmarks.accuracy.closed_forms import UNIT, case

SQUARE, ROD = {"x": UNIT, "y": UNIT}, {"x": UNIT, "t": UNIT}
HEAT, LAPLACE = "dt(u) = a * dx(dx(u))", "dx(dx(u)) + dy(dy(u))"
ENDS, WALLS = ["u(x=0) = 0", "u(x=1) = 0"], ["u(x=0) = 0", "u(x=1) = 0", "u(y=0) = 0", "u(y=1) = 0"]


def series(term, count=400):
    """The sum over k = pi, 2 pi, ..."""
    return sum(term(n * math.pi) for n in range(1, count))


def falling(k, y):
    """sinh(k (1 - y)) / sinh(k), without overflow."""
    return (exp(-k * y) - exp(-k * (2 - y))) / (1 - math.exp(-2 * k))


def three_layers(x, k, h):
    def resistance(x):
        return (
            1 / 8
            + x.clamp(max=0.1) / 0.7
            + (x.clamp(0.1, 0.18) - 0.1) / k
            + (x - 0.18).clamp(min=0) / 1.4
        )

    return 20 - 25 * resistance(x) / (resistance(0 * x + 0.3) + 1 / h)


def heated_point(x, y, a, P):
    def green(k):
        low, high = y.clamp(max=0.4), y.clamp(min=0.4)
        return (
            exp(-k * (high - low)) * (1 - exp(-2 * k * low)) * (1 - exp(-2 * k * (1 - high)))
        ) / (2 * k * (1 - math.exp(-2 * k)))

    return P * series(lambda k: 2 * sin(k * x) * sin(k * a) * green(k))


def from_below(x, y, weight):
    """Insulated at the sides, at 0 on top, with a flux in at y = 0 whose cosine weights are given."""
    rise = series(
        lambda k: (
            2
            * weight(k)
            * cos(k * x)
            * (exp(-k * y) - exp(-k * (2 - y)))
            / (k * (1 + math.exp(-2 * k)))
        )
    )
    return weight(1e-9) * (1 - y) + rise


def after_ramp(x, t, a):
    """With u(x=0) = max(t, 0)."""
    t = t.clamp(min=0)
    return t * (1 - x) - series(
        lambda k: 2 * sin(k * x) * (1 - exp(-a * k**2 * t)) / (a * k**3), 200
    )


def triangle(x):
    x = (x + 1) % 2 - 1
    return x.sign() * torch.minimum(x.abs() / 0.3, (1 - x.abs()) / 0.7)


CASES = {
    "three_layers": case(
        three_layers,
        {"x": (0, 0.3)},
        {"k": (0.03, 0.1), "h": (10, 30)},
        "dx(c * dx(u)) = 0",
        "-0.7*dx(u)(x=0) = 8*(20 - u)",
        "-1.4*dx(u)(x=0.3) = h*(u + 5)",
        define={"c": "where(x < 0.1, 0.7, where(x < 0.18, k, 1.4))"},
    ),
    "moving_joint": case(
        lambda x, a: (x.minimum(a) + (x - a).clamp(min=0) / 5) / (a + (1 - a) / 5),
        {"x": UNIT},
        {"a": (0.2, 0.8)},
        "dx((3 + 2*(x - a)/abs(x - a)) * dx(u)) = 0",
        "u(x=0) = 0",
        "u(x=1) = 1",
    ),
    "half_heated": case(
        lambda x, a: (1 - a) ** 2 / 2 * x - (x - a).clamp(min=0) ** 2 / 2,
        {"x": UNIT},
        {"a": (0.2, 0.7)},
        "-dx(dx(u)) = step(x - a)",
        *ENDS,
    ),
    "doses": case(
        lambda t, k, dose: (
            exp(-k * t) + dose * ((t > 2) * exp(-k * (t - 2)) + (t > 5) * exp(-k * (t - 5)))
        ),
        {"t": (0, 8)},
        {"k": (0.2, 1), "dose": (0.5, 2)},
        "dt(u) = -k*u + dose * (delta(t - 2) + delta(t - 5))",
        "u(t=0) = 1",
    ),
    "hot_half": case(
        lambda x, t, a: series(
            lambda k: 2 * (1 - math.cos(0.4 * k)) / k * sin(k * x) * exp(-a * k**2 * t)
        ),
        ROD,
        {"a": (0.02, 0.2)},
        HEAT,
        *ENDS,
        "u(t=0) = where(x < 0.4, 1, 0)",
    ),
    "spill": case(
        lambda x, t, a: (
            1 + series(lambda k: 2 * math.cos(0.3 * k) * cos(k * x) * exp(-a * k**2 * t))
        ),
        ROD,
        {"a": (0.02, 0.1)},
        HEAT,
        "dx(u)(x=0) = 0",
        "dx(u)(x=1) = 0",
        "u(t=0) = delta(x - 0.3)",
    ),
    "late_switch": case(
        lambda x, t, a: (
            (t > 0.3)
            * (
                1
                - x
                - series(lambda k: 2 / k * sin(k * x) * exp(-a * k**2 * (t - 0.3).clamp(min=0)))
            )
        ),
        ROD,
        {"a": (0.1, 0.5)},
        HEAT,
        "u(x=0) = step(t - 0.3)",
        "u(x=1) = 0",
        "u(t=0) = 0",
    ),
    "logged_wall": case(
        lambda x, t, a: (
            5 * after_ramp(x, t, a) - 7 * after_ramp(x, t - 0.2, a) + 2 * after_ramp(x, t - 0.6, a)
        ),
        ROD,
        {"a": (0.1, 0.5)},
        HEAT,
        "u(x=0) = air(t)",
        "u(x=1) = 0",
        "u(t=0) = 0",
        tables={"air": [[0, 0], [0.2, 1], [0.6, 0.2]]},
    ),
    "heated_point": case(
        heated_point,
        SQUARE,
        {"a": (0.3, 0.7), "P": (1, 3)},
        f"-({LAPLACE}) = P*delta(x - a)*delta(y - 0.4)",
        *WALLS,
    ),
    "heater_strip": case(
        lambda x, y, w: from_below(x, y, lambda k: sin(k * w) / k),
        SQUARE,
        {"w": (0.2, 0.6)},
        f"{LAPLACE} = 0",
        "dy(u)(y=0) = -1 if x < w",
        "dy(u)(y=0) = 0 if x >= w",
        "dx(u)(x=0) = 0",
        "dx(u)(x=1) = 0",
        "u(y=1) = 0",
    ),
    "hot_wire": case(
        lambda x, y, a: from_below(x, y, lambda k: cos(k * a)),
        SQUARE,
        {"a": (0.3, 0.7)},
        f"{LAPLACE} = 0",
        "-dy(u)(y=0) = delta(x - a)",
        "dx(u)(x=0) = 0",
        "dx(u)(x=1) = 0",
        "u(y=1) = 0",
    ),
    "electrode": case(
        lambda x, y, V: (
            V
            * series(
                lambda k: (
                    2 * (math.cos(0.3 * k) - math.cos(0.6 * k)) / k * sin(k * x) * falling(k, y)
                )
            )
        ),
        SQUARE,
        {"V": (1, 2)},
        f"{LAPLACE} = 0",
        *ENDS,
        "u(y=1) = 0",
        "u(y=0) = V if 0.3 < x < 0.6",
        "u(y=0) = 0 if not 0.3 < x < 0.6",
    ),
    "sphere": case(
        lambda r, t, a: series(
            lambda k: -2 * math.cos(k) * torch.sinc(k * r / pi) * exp(-a * k**2 * t)
        ),
        {"r": UNIT, "t": UNIT},
        {"a": (0.05, 0.3)},
        "dt(u) = a * (dr(dr(u)) + 2/r * dr(u))",
        "u(r=1) = 0",
        "u(t=0) = 1",
    ),
    "outflow_layer": case(
        lambda x, e: x - (exp((x - 1) / e) - exp(-1 / e)) / (1 - exp(-1 / e)),
        {"x": UNIT},
        {"e": "loguniform(1e-4, 1e-2)"},
        "dx(u) - e*dx(dx(u)) = 1",
        *ENDS,
    ),
    "catalyst": case(
        lambda x, m: cosh(m * x) / cosh(m),
        {"x": UNIT},
        {"m": "loguniform(30, 600)"},
        "dx(dx(u)) = m^2 * u",
        "dx(u)(x=0) = 0",
        "u(x=1) = 1",
    ),
    "quench": case(
        lambda x, t, a: 800 - 780 * erfc(x / sqrt(4 * a * t)),
        {"x": (0, 2), "t": (0, 60)},
        {"a": (4e-6, 2e-5)},
        HEAT,
        "u(x=0) = 20",
        "dx(u)(x=2) = 0",
        "u(t=0) = 800",
    ),
    "stiff": case(
        lambda t, k: (k**2 * (cos(t) - exp(-k * t)) + k * sin(t)) / (1 + k**2),
        {"t": (0, 5)},
        {"k": "loguniform(100, 1e4)"},
        "dt(u) = k * (cos(t) - u)",
        "u(t=0) = 0",
    ),
    "total_mass": case(
        lambda x, p, M: M * p * exp(-p * x) / (1 - exp(-p)),
        {"x": UNIT},
        {"p": (1, 4), "M": (1e-3, 3e-3)},
        "dx(u) + p*u = 0",
        "integral(u, x) = M",
    ),
    "wedge": case(
        lambda x, y, A: where(
            (x > 0) & (y < 0),
            torch.nan,
            A * (x**2 + y**2) ** (1 / 3) * sin(2 / 3 * (torch.atan2(y, x) % (2 * pi))),
        ),
        {"x": (-1, 1), "y": (-1, 1)},
        {"A": (1, 2)},
        f"{LAPLACE} = 0",
        *(f"u({c}={end}) = far" for c in "xy" for end in (-1, 1)),
        "u(notch) = 0",
        define={"far": "A * (x^2 + y^2)^(1/3) * sin(2/3 * (atan2(-x - y, y - x) + 3*pi/4))"},
        cut={"notch": "x > 0 and y < 0"},
    ),
    "plucked": case(
        lambda x, t, c: (triangle(x - c * t) + triangle(x + c * t)) / 2,
        ROD,
        {"c": (0.8, 1.2)},
        "dt(dt(u)) = c^2 * dx(dx(u))",
        *ENDS,
        "u(t=0) = min(x / 0.3, (1 - x) / 0.7)",
        "dt(u)(t=0) = 0",
    ),
    "decaying_front": case(
        lambda x, t, v, D: (
            sum(
                exp(x * (v + s * sqrt(v**2 + 0.4 * D)) / (2 * D) - b**2 * (s > 0))
                * (torch.special.erfcx(b) if s > 0 else erfc(b))
                for s in (-1, 1)
                for b in [(x + s * sqrt(v**2 + 0.4 * D) * t) / sqrt(4 * D * t)]
            )
            / 2
        ),
        {"x": (0, 30), "t": (0, 15)},
        {"v": (0.5, 1.2), "D": "loguniform(0.01, 0.2)"},
        "dt(u) + v*dx(u) = D*dx(dx(u)) - 0.1*u",
        "u(x=0) = 1",
        "dx(u)(x=30) = 0",
        "u(t=0) = 0",
    ),
}
