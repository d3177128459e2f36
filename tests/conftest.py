import os
import tempfile
from importlib.util import find_spec

import pytest
import torch

# Triton reads this when a kernel is defined. With a GPU, the same tests run on it instead.
if not torch.cuda.is_available():
    os.environ.setdefault("TRITON_INTERPRET", "1")

_CACHE = tempfile.TemporaryDirectory()  # so that no test reads or fills the user's own
os.environ["RGNP_CACHE"] = _CACHE.name

if find_spec("hypothesis"):  # `make gpu-check` does without
    from hypothesis import settings

    settings.register_profile(
        "seeded", derandomize=True, deadline=None, max_examples=25, database=None
    )
    settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def heat():
    """A heat model, trained just long enough for its posteriors to be judged against the truth."""
    from problems import HEAT

    from rgnp_fast import Problem, fit

    return fit(Problem(**HEAT), steps=1200, progress=False)


@pytest.fixture(scope="session")
def heat_folder(heat, tmp_path_factory):
    folder = tmp_path_factory.mktemp("heat")
    heat.save(folder)
    return folder


@pytest.fixture(scope="session")
def heat_basis():
    """The same problem with no settings, which gives it a basis."""
    from problems import HEAT

    from rgnp_fast import Problem, fit

    return fit(Problem(**HEAT), progress=False)


@pytest.fixture(scope="session")
def block(tmp_path_factory):
    """A solid part that is cooled at one end: T = 1 - h x / (1 + h)."""
    from mesh_samples import written

    from rgnp_fast import Problem, fit

    written(path := tmp_path_factory.mktemp("block") / "block.vtu", "hexahedron", (2, 1, 1))
    conditions = ["T(x=0) = 1", "dn(T)(x=1) = -h * T(x=1)", "dn(T)(rest) = 0"]
    keys = {
        "fields": ["T"],
        "unknown": {"h": (1, 3)},
        "equations": "laplacian(T) = 0",
        "outputs": {"cold": "mean(T)"},
    }
    return fit(Problem(geometry=path, conditions=conditions, **keys), inverse=False, progress=False)


@pytest.fixture(scope="session")
def warped(tmp_path_factory):
    """The folder of a solid whose displacement is a x y z [3, 4, 0], which is greatest at (2, 1, 1)."""
    from mesh_samples import written

    from rgnp_fast import Problem, fit

    folder = tmp_path_factory.mktemp("warped")
    problem = Problem(
        geometry=written(folder / "a.vtu", "tetra", (2, 1, 1), lambda x, y, z: (2 * x, y, z)),
        fields=["u", "v", "w"],
        unknown={"a": (1e-4, 3e-4)},
        define={"U": "[u, v, w]"},
        equations="laplacian(U) = 0",
        conditions="U(rest) = a * x * y * z * [3, 4, 0]",
    )
    fit(problem, folder / "model", inverse=False, progress=False)
    return folder / "model"
