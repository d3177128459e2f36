"""The viscosity of a 3-D Navier-Stokes flow from a million noisy velocities, in one pass of GICNet.

The flow is Burgers's vortex, at a slant through a cube. Strain narrows its core, and viscosity widens it.
The model learns from the equations alone. The readings come from the exact solution, with noise.
"""

import time

import torch

from rgnp_fast import Problem, fit

PROBLEM = Problem(
    domain={"x": (-1, 1), "y": (-1, 1), "z": (-1, 1)},
    fields=["u", "v", "w", "p"],
    unknown={"nu": (0.08, 0.24)},
    equations=["dot(grad(U), U) + grad(p) = nu * laplacian(U)", "div(U) = 0"],
    conditions=["U(rest) = strain + swirl", "p(x=0, y=0, z=0) = 0"],
    define={
        "U": "[u, v, w]",
        "along": "(x + 2*y + 2*z) / 3",
        "r2": "x^2 + y^2 + z^2 - along^2 + 1e-6",
        "strain": "[along - x, 2*along - y, 2*along - z]",
        "swirl": "[2*z - 2*y, 2*x - z, y - 2*x] / 3 * (1 - exp(-r2 / (2*nu))) / r2",
    },
)
GICNET = {"lattice": 32, "channels": 2, "readings": 200, "inverse_batch": 12, "inverse_every": 1}
NOISE = 0.2  # in each component; the speed is about 1.5, and viscosity moves a component by 0.08


def measured(nu, points):
    """Stands in for a flow MRI or a PIV volume: positions [N, 3], and readings with no pressure [N, 4]."""
    x, axis = (
        2 * torch.rand(points, 3, dtype=torch.float64) - 1,
        torch.tensor([[1, 2, 2]]).double() / 3,
    )
    along = x @ axis.T
    r2 = (x - along * axis).square().sum(1, keepdim=True)
    swirl = torch.linalg.cross(axis, x) * -torch.expm1(-r2 / (2 * nu)) / r2
    velocity = 3 * along * axis - x + swirl + NOISE * torch.randn_like(x)
    return x, torch.nn.functional.pad(velocity, (0, 1), value=torch.nan)


def train(steps=3600, **settings):
    """With no audit, since the exact solution is the check."""
    return fit(
        PROBLEM, emulator="network", teach="never", audit=0, steps=steps, **GICNET | settings
    )


def assess(model, cases=50, points=10**6):
    """For each case: the relative error, the relative deviation, and the seconds."""
    rows = []
    for nu in (0.08 + 0.16 * torch.rand(cases)).tolist():
        x, readings = measured(nu, points)
        start = time.perf_counter()
        belief = model.infer(x, readings, noise=NOISE, refine=False)
        rows.append(
            [belief.mean.item() / nu - 1, belief.stddev.item() / nu, time.perf_counter() - start]
        )
    error, deviation, seconds = torch.tensor(rows).T
    size, held = error.square().mean().sqrt(), (error.abs() < 2 * deviation).sum()
    print(f"median error {error.abs().median():.2%}, in {seconds.median():.1f} s")
    print(f"two deviations hold the truth in {held} of {cases} cases")
    print(
        f"in the root mean square, the error is {size:.2%} and the deviation {deviation.square().mean().sqrt():.2%}"
    )
    return error, deviation, seconds


if __name__ == "__main__":
    assess(train())
