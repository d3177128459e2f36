"""Solutions of the gallery's real problems: closed forms, or scikit-fem written for each one.

Each takes arrays of the coordinates and then one value of each parameter, and gives the fields and
outputs by name. They share no code with the library.
"""

from functools import cache

import numpy as np
import skfem
from scipy import integrate, interpolate, sparse, special
from skfem.models.elasticity import linear_elasticity
from skfem.models.poisson import laplace, mass, unit_load


def layers(x, foam, inside):
    flux = (inside - 268) / (0.1 / 0.8 + 0.05 / foam)
    resistance = np.minimum(x, 0.1) / 0.8 + np.maximum(x - 0.1, 0) / foam
    return {"T": inside - flux * resistance, "loss": flux}


def point_source(x, at, power):
    return {"T": power * np.minimum(x, at) * (1 - np.maximum(x, at))}


def tent(x, t, kappa):
    k = np.pi * np.arange(1, 800, 2)[:, None]
    return {"u": (8 / k**2 * np.sin(k / 2) * np.sin(k * x) * np.exp(-kappa * k**2 * t)).sum(0)}


def slug(x, t, v, D):
    a, b = (x - v * t) / (2 * np.sqrt(D * t)), (x + v * t) / (2 * np.sqrt(D * t))
    return {"c": (special.erfc(a) + np.exp(-(a**2)) * special.erfcx(b)) / 2}


def column(x, t, v, D, length=40):
    """Van Genuchten and Alves (1982), A4: the half-line, and the first image in the outlet."""
    root, far = 2 * np.sqrt(D * t), 2 * length - x + v * t
    a, b, rise = (x - v * t) / root, (x + v * t) / root, v * np.sqrt(t / (np.pi * D))
    inlet = rise - (1 + v * (x + v * t) / D) * special.erfcx(b) / 2
    bend = v * far / (4 * D)
    outlet = 2 * rise * (1 + bend) - v / D * (far + v * t / 2 + bend * far) * special.erfcx(
        far / root
    )
    images = np.exp(-(a**2)) * inlet + np.exp(v * length / D - (far / root) ** 2) * outlet
    return {"c": special.erfc(a) / 2 + images}


def helmholtz(x, k):
    return {"p": np.cos(k * x), "q": np.sin(k * x)}


def korendijk(r, t, k, Ss, well=0.2, far=5000, nodes=24):
    """The Laplace transform, in scaled Bessel functions, inverted on Talbot's contour."""
    angle = np.arange(nodes)[:, None] * np.pi / nodes + 1e-9
    cot, scale = 1 / np.tan(angle), 0.4 * nodes / t
    p = scale * angle * (cot + 1j)
    weight = np.where(angle < 1e-6, 0.5, 1 + 1j * (angle + (angle * cot - 1) * cot))
    q = np.sqrt(p * Ss / k)

    def bessel(order, radius):
        """K -+ I K0(q far) / I0(q far), times exp(q well)."""
        ratio = special.kve(0, q * far) / special.ive(0, q * far)
        decay = np.exp(-(q + q.real) * far + q.real * radius + q * well)
        image = (-1) ** order * special.ive(order, q * radius) * ratio * decay
        return special.kve(order, q * radius) * np.exp(-q * (radius - well)) - image

    transform = 788 / (2 * np.pi * well * 7 * k * p * q) * bessel(0, r) / bessel(1, well)
    return {"s": scale / nodes * (weight * np.exp(p * t) * transform).real.sum(0)}


def furnace(x, t, h, cells=120):
    """Linear elements with a lumped mass, on Kirchhoff's transform of the temperature."""
    nodes = np.linspace(0, 0.05, cells + 1)
    basis = skfem.Basis(skfem.MeshLine(nodes), skfem.ElementLineP1())
    stiffness, heat = laplace.assemble(basis), 4.5e6 * unit_load.assemble(basis)
    grid = np.linspace(0, 900, 901)
    k = np.interp(grid, [20, 400, 800], [52, 43, 27])
    potential = interpolate.CubicSpline(grid, integrate.cumulative_trapezoid(k, grid, initial=0))

    def rate(time, T):
        flow = -stiffness @ potential(T)
        flow[-1] += h * (np.interp(time, [0, 600, 2400, 3600], [20, 800, 800, 200]) - T[-1])
        return flow / heat

    times, start = np.linspace(0, 3600, 721), np.full(cells + 1, 20.0)
    options = {"rtol": 1e-7, "jac_sparsity": sparse.csc_array(stiffness)}
    T = integrate.solve_ivp(rate, (0, 3600), start, "BDF", times, **options).y
    T = interpolate.RectBivariateSpline(nodes, times, T)
    return {"T": T.ev(x, t), "core": T.ev(0 * x, t)}


def _graded(*points, count=20):
    """Nodes that crowd towards both ends of each interval."""
    s = np.linspace(0, 1, count + 1)
    s = s**3 / (s**3 + (1 - s) ** 3) * 0.98 + 0.02 * s
    return np.unique([a + (b - a) * s for a, b in zip(points, points[1:], strict=False)]).round(14)


@cache
def _plate():
    lines = np.unique(_graded(0, 0.3, 0.7, 1, count=32)), _graded(0, 1, count=48)
    basis = skfem.Basis(skfem.MeshQuad.init_tensor(*lines), skfem.ElementQuad2())
    return basis, laplace.assemble(basis), mass.assemble(basis), unit_load.assemble(basis)


def patch(x, y, loss):
    basis, stiffness, volume, load = _plate()
    heater = basis.get_dofs(lambda p: (p[1] == 0) & (np.abs(p[0] - 0.5) < 0.2)).all()
    top = basis.get_dofs(lambda p: p[1] == 1).all()
    matrix, T = stiffness + loss * volume, basis.zeros()
    T[heater] = 1
    T = skfem.solve(*skfem.condense(matrix, x=T, D=np.r_[heater, top]))
    values = basis.probes(np.array([x, y])) @ T
    return {"T": values, "lost": -(matrix @ T)[top].sum(), "stored": load @ T}


@cache
def _bar():
    line = np.unique(_graded(0, 1, 2, count=32))
    mesh = skfem.MeshQuad.init_tensor(line, line).restrict(lambda p: (p[0] < 1) | (p[1] < 1))
    basis = skfem.Basis(mesh, skfem.ElementQuad2())
    load = unit_load.assemble(basis)
    phi = skfem.solve(*skfem.condense(laplace.assemble(basis), 2 * load, D=basis.get_dofs()))
    return basis, phi, 2 * load @ phi


def ell(x, y, twist):
    basis, phi, torque = _bar()
    return {"phi": twist * (basis.probes(np.array([x, y])) @ phi), "torque": twist * torque}


@cache
def _strip(nu=0.3, weight=77000):
    """At E = 1, on a mesh that is finer towards the corners of the clamp."""
    lines = 2 * np.linspace(0, 1, 161) ** 2, np.unique(_graded(-0.05, 0.05, count=16))
    basis = skfem.Basis(
        skfem.MeshQuad.init_tensor(*lines), skfem.ElementVector(skfem.ElementQuad2())
    )
    stiffness = linear_elasticity(nu / (1 - nu**2), 1 / (2 * (1 + nu))).assemble(basis)
    load = skfem.LinearForm(lambda v, _: -weight * v[1]).assemble(basis)
    return basis.split(
        skfem.solve(*skfem.condense(stiffness, load, D=basis.get_dofs(lambda p: p[0] == 0)))
    )


def cantilever(x, y, E):
    (u, basis), (v, _) = _strip()
    at, tip = basis.probes(np.array([x, y])), basis.probes(np.array([[2 - 1e-12], [0.0]]))
    return {"u": at @ u / E, "v": at @ v / E, "tip": (tip @ v)[0] / E}


def cooled_plate(x, y, h, k=52, width=0.6, height=1, terms=400):
    """A series in cos(m x), where m tan(m width) = h / k."""
    n, ratio = np.arange(terms)[:, None], h / k
    m = (n + 0.25) * np.pi / width
    for _ in range(200):
        m = (n * np.pi + np.arctan(ratio / m)) / width
    weight = 400 * np.sin(m * width) / (2 * m * width + np.sin(2 * m * width))
    echo = (m - ratio) / (m + ratio)
    fall = (np.exp(-m * y) + echo * np.exp(-m * (2 * height - y))) / (
        1 + echo * np.exp(-2 * m * height)
    )
    return {"T": (weight * np.cos(m * x) * fall).sum(0)}


def inclusion(x, y, r, g):
    inside = x**2 + y**2 < r**2
    T = g * x * np.where(inside, 2 / 11, 1 - 9 / 11 * r**2 / (x**2 + y**2))
    return {"T": T, "through": -2 * g * (20 / 11 * r + 1 - r - 9 / 11 * r * (1 - r))}


def pipe(x, y, E, p, a=0.1, b=0.2, nu=0.3):
    def growth(square):  # the radial displacement over the radius
        return p * a**2 / (E * (b**2 - a**2)) * (1 - nu + (1 + nu) * b**2 / square)

    hoop, strain = p * (b**2 + a**2) / (b**2 - a**2), growth(x**2 + y**2)
    return {
        "u": strain * x,
        "v": strain * y,
        "hoop": hoop,
        "swell": growth(b**2) * b**2 * np.pi / 2,
    }


def beam(x, at, load, length=4, EI=2.1e11 * 2e-5):
    near, far = np.minimum(x, at), length - np.maximum(x, at)
    w = -load * near * far * (length**2 - near**2 - far**2) / (6 * length * EI)
    return {"w": w, "moment": load * near * far / length}


def bar(x, t, k, length=0.1, rate=np.pi / 40):
    """A sine series for what the moving end's straight line leaves."""
    m = np.pi * np.arange(1, 400)[:, None]
    decay = k / (7200 * 440.5) * (m / length) ** 2
    lag = decay * (np.cos(rate * t) - np.exp(-decay * t)) + rate * np.sin(rate * t)
    terms = 2 * np.cos(m) / m * rate * lag / (decay**2 + rate**2) * np.sin(m * x / length)
    return {"T": 100 * (x / length * np.sin(rate * t) + terms.sum(0))}


def shock(x, t, nu):
    """Cole and Hopf's integral, by the trapezoidal rule."""
    s = np.linspace(-20, 20, 801)[:, None]
    foot = x - np.sqrt(4 * nu * t) * s
    weights = special.softmax(-np.cos(np.pi * foot) / (2 * np.pi * nu) - s**2, axis=0)
    return {"u": -(weights * np.sin(np.pi * foot)).sum(0)}


def _split_steps(x, t, span, first, diffusivity, reaction, nodes, steps):
    """Strang's splitting on a ring from -span to span: `reaction(u, dt)` is that part's exact flow."""
    ring, times = np.linspace(-span, span, nodes + 1), np.linspace(0, t.max(), 201)
    dt, waves = times[1] / steps, np.fft.fftfreq(nodes, 2 * span / nodes) * 2 * np.pi
    spread, frames = np.exp(-diffusivity * waves**2 * dt), [first(ring[:-1]) + 0j]
    for _ in times[1:]:
        u = frames[-1]
        for _ in range(steps):
            u = reaction(np.fft.ifft(spread * np.fft.fft(reaction(u, dt / 2))), dt / 2)
        frames.append(u)
    closed = np.c_[frames, np.array(frames)[:, 0]]
    return [
        interpolate.RectBivariateSpline(times, ring, part).ev(t, x)
        for part in (closed.real, closed.imag)
    ]


def allen_cahn(x, t, rate):
    def reaction(u, dt):
        return u.real / np.sqrt(u.real**2 + (1 - u.real**2) * np.exp(-2 * rate * dt))

    u, _ = _split_steps(x, t, 1, lambda x: x**2 * np.cos(np.pi * x), 1e-4, reaction, 4096, 2)
    return {"u": u}


def schrodinger(x, t, g):
    def reaction(h, dt):
        return h * np.exp(1j * g * np.abs(h) ** 2 * dt)

    u, v = _split_steps(x, t, 5, lambda x: 2 / np.cosh(x), 0.5j, reaction, 512, 20)
    return {"u": u, "v": v}
