"""Inference from a measured volume."""

import meshio
import numpy as np
import pytest
import torch
from problems import heat_exact

from rgnp_fast import InputError, Problem, fit

# Stagnation flow, U = rate * (x, -y), around a hole that takes the same values.
KEYS = {
    "domain": {"x": (0, 1), "y": (0, 1)},
    "fields": ["u", "v"],
    "unknown": {"rate": (1, 3)},
    "cut": {"hole": "0.2 < x < 0.6 and 0.2 < y < 0.6"},
    "define": {"U": "[u, v]"},
    "equations": "laplacian(U) = 0",
    "conditions": "U(rest) = rate * [x, -y]",
}
LINES = np.linspace(-0.21, 1.21, 70), np.linspace(-0.11, 1.11, 60)


@pytest.fixture(scope="module")
def model():
    return fit(Problem(**KEYS), inverse=False, progress=False)


def measured():
    """The grid, velocities with noise and gaps and rubbish outside, and the exact posterior."""
    x, y = np.meshgrid(*LINES, indexing="ij")
    shape, rng = np.stack([x, -y], 2), np.random.default_rng(0)
    values = 2 * shape + 0.2 * rng.standard_normal(shape.shape)
    values[rng.random(x.shape) < 0.1] = np.nan
    is_outside = (np.abs(shape * [1, -1] - 0.5) > 0.5).any(2) | (
        np.abs(shape * [1, -1] - 0.4) < 0.2
    ).all(2)
    counts = np.isfinite(values) & ~is_outside[..., None]
    values[is_outside] = 50
    information = np.square(shape[counts]).sum()
    return x, y, values, (shape * values)[counts].sum() / information, 0.2 / information**0.5


@pytest.mark.parametrize("form", ["axes", "entries", "components first", "masked", "vtu", "arrays"])
def test_only_readings_inside_count(model, form, tmp_path):
    (x, y, values, mean, stddev), given = measured(), [tmp_path / "piv.npz"]
    axes = dict(zip("xy", LINES, strict=True))
    if form == "vtu":
        points, data = (
            np.c_[x.ravel(), y.ravel(), 0 * x.ravel()],
            np.pad(values.reshape(-1, 2), ((0, 0), (0, 1))),
        )
        given = [tmp_path / "piv.vtu"]
        meshio.write(
            given[0],
            meshio.Mesh(points, [("vertex", np.arange(x.size)[:, None])], {"velocity": data}),
        )
    elif form == "arrays":
        given = [np.c_[x.ravel(), y.ravel()], values.reshape(-1, 2)]
    else:
        arrays = {
            "axes": axes | {"U": values},
            "entries": {"x": x, "y": y, "u": values[..., 0], "v": values[..., 1]},
            "components first": axes | {"U": np.moveaxis(values, 2, 0)},
            "masked": axes | {"U": np.nan_to_num(values), "mask": np.isfinite(values[..., 0])},
        }
        np.savez(given[0], **arrays[form])
    belief = model.infer(*given, noise=0.2)
    assert belief.mean.item() == pytest.approx(mean, abs=0.15 * stddev)
    assert belief.stddev.item() == pytest.approx(stddev, rel=0.1)


def test_a_volume_in_other_units_or_of_the_wrong_shape(model, tmp_path):
    values, path = measured()[2], tmp_path / "piv.npz"
    np.savez(path, x=1000 * LINES[0], y=1000 * LINES[1], U=values)
    with pytest.raises(InputError, match="Are they in its units"):
        model.infer(path, noise=0.2)
    np.savez(path, x=LINES[0], y=LINES[1], u=values[..., 0].T)
    with pytest.raises(InputError, match=r"must hold real numbers \[70, 60\]"):
        model.infer(path, noise=0.2)


@pytest.mark.filterwarnings("ignore:the single pass does not fit")
@pytest.mark.parametrize("noise", [1.5, "unknown"])
def test_the_single_pass_reads_a_whole_volume(heat_basis, noise):
    """The noise is ten times what kappa moves, so only their number makes the readings tell."""
    x, errors = torch.rand(200_000, 2).double(), []
    for kappa in (0.15, 0.25, 0.35):
        readings = (heat_exact(x, kappa, 1) + 1.5 * torch.randn(len(x), 1)).requires_grad_()
        belief = heat_basis.infer(x, readings, {"amp": 1}, noise=noise, refine=False)
        errors.append(belief.mean.item() / kappa - 1)
        assert abs(belief.mean.item() - kappa) < 3 * belief.stddev.item() < 0.3 * kappa
    assert torch.autograd.grad(belief.mean.sum(), readings)[0].count_nonzero() > 0.99 * len(x)
    assert np.median(np.abs(errors)) < 0.05


@pytest.mark.filterwarnings("ignore:the single pass does not fit")
def test_the_order_of_a_volumes_rows_does_not_matter(heat_basis):
    """The noise is estimated from a sample of the rows. Here each place is read a thousand times."""
    x = torch.rand(300, 2).double().repeat(1000, 1)
    readings = heat_exact(x, 0.2, 1) + 0.5 * torch.randn(len(x), 1)
    first, second = (
        heat_basis.infer(x[rows], readings[rows], {"amp": 1}, noise="unknown", refine=False)
        for rows in (readings[:, 0].argsort(), torch.randperm(len(x)))
    )
    assert first.stddev.item() == pytest.approx(second.stddev.item(), rel=1e-4)
