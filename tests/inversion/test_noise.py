"""Each model of the noise, against dense float64 formulas."""

import numpy as np
import pytest
import torch
from scipy import special, stats

from rgnp_fast.inversion.noise import Correlated, Normal, PredictionError, Student
from rgnp_fast.observations.records import records_of

COUNT, RANGE = 12, (1e-4, 10.0)
DEVIATIONS = np.geomspace(*RANGE, 400)


def misfits():
    return 0.1 * torch.randn(COUNT).double() + 0.06 * torch.randn(5, COUNT).double()


def errors(size):
    return PredictionError(torch.zeros(COUNT).double(), size * torch.randn(COUNT, 3).double())


def agree(found, wanted, within):
    assert np.ptp(found.numpy() - wanted) < within < 0.1 * np.ptp(wanted)


def dense(r, covariances):
    """[hypotheses, K]"""
    return np.array(
        [stats.multivariate_normal(cov=c, allow_singular=True).logpdf(r) for c in covariances]
    )


def test_normal_with_a_deviation_for_each_reading():
    r, error, given = misfits(), errors(0.1), 0.05 + 0.1 * torch.rand(COUNT).double()
    covariance = given.square().diag() + error.smooth @ error.smooth.T
    noise = Normal(given, error, r[0])
    agree(noise.log_density(r), dense(r, [covariance])[0], 1e-9)
    torch.testing.assert_close(noise.gram(r[None])[0], r @ covariance.inverse() @ r.T)


@pytest.mark.parametrize("size", [0, 0.1])
def test_an_unknown_deviation_is_integrated_out(size):
    r, error = misfits(), errors(size)
    smooth, noise = (error.smooth @ error.smooth.T).numpy(), Normal(RANGE, error, r[0])
    joint = dense(r, [s**2 * np.eye(COUNT) + smooth for s in DEVIATIONS])
    agree(noise.log_density(r), special.logsumexp(joint, 0), 1e-3)
    np.testing.assert_allclose(
        noise.deviation(r), DEVIATIONS @ special.softmax(joint, 0), rtol=2e-3
    )


@pytest.mark.parametrize("is_given", [True, False])
@pytest.mark.parametrize("size", [0, 0.1])
def test_correlated_along_each_record(is_given, size):
    order = np.random.default_rng(0).permutation(COUNT)
    sensor, time = np.repeat([0.2, 0.7], 6)[order], np.tile([0, 0.1, 0.2, 0.3, 0.5, 0.9], 2)[order]
    r, error = misfits(), errors(size)
    given = torch.full((COUNT,), 0.1).double() if is_given else RANGE
    noise = Correlated(given, error, r[0], records_of(np.c_[sensor, time], 0 * time, 1))
    lengths = 0.01 * 270 ** (
        (np.arange(40) + 0.5) / 40
    )  # a tenth of the usual gap, to three records
    shapes = [np.exp(-abs(time - time[:, None]) / n) * (sensor == sensor[:, None]) for n in lengths]
    smooth = (error.smooth @ error.smooth.T).numpy()
    joint = dense(
        r, [s**2 * c + smooth for c in shapes for s in ([0.1] if is_given else DEVIATIONS[::5])]
    )
    agree(noise.log_density(r), special.logsumexp(joint, 0), 0.02)


def test_student_with_an_outlier():
    r = misfits()
    r[:, 3] += 5
    given = torch.full((COUNT,), 0.1, dtype=torch.float64)
    agree(
        Student(given, errors(0), r[0]).log_density(r), stats.t(4, scale=0.1).logpdf(r).sum(1), 1e-9
    )
    joint = np.array([stats.t(4, scale=s).logpdf(r).sum(1) for s in DEVIATIONS])
    agree(Student(RANGE, errors(0), r[0]).log_density(r), special.logsumexp(joint, 0), 0.01)
