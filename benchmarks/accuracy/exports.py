"""Every example as an ONNX graph, run where torch cannot be imported, beside `predict`.

    python -m benchmarks.accuracy.exports [NAME ...]

A model that is not under `runs` already is fitted to 1%, with no audit. A solid's is left out in that case.
"""

import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import torch

from benchmarks.accuracy.verdicts import EXAMPLES
from benchmarks.records import RUNS, command_line, record
from rgnp_fast import InputError, Model, fit, load
from rgnp_fast.api.model import surrogate_of
from rgnp_fast.problem.problem import pde_of
from rgnp_fast.solver.form.case import axes_of_problem

CASES, POINTS = 5, 20
RUNNER = """
import sys
sys.modules["torch"] = None
import numpy as np, onnxruntime
folder = sys.argv[1]
given = {"parameters": np.load(f"{folder}/parameters.npy")}
np.save(f"{folder}/found.npy", onnxruntime.InferenceSession(f"{folder}/model.onnx").run(None, given))
"""


def gap(model: Model, folder: Path) -> float:
    """The largest difference in a mean or a deviation, over the size of that field or output."""
    own, generator = surrogate_of(model), torch.Generator().manual_seed(1)
    params, names = own.priors.sample(CASES, generator), [*own.pde.fields, *own.pde.outputs]
    unit = torch.rand(1, 20 * POINTS, own.dims, dtype=torch.float64, generator=generator)
    is_inside = own.domain.contains(unit.expand(CASES, -1, -1), params).all(0)
    x = own.domain.from_unit(unit[0, is_inside][:POINTS])
    model.export(folder / "model.onnx", x, names)
    np.save(folder / "parameters.npy", params.numpy())
    subprocess.run([sys.executable, "-c", RUNNER, folder], check=True)
    field = model.predict(x, params[:, : own.unknown], params[:, own.unknown :], names)
    gaps = np.load(folder / "found.npy") - np.array([field.mean, field.stddev])
    return float((np.abs(gaps) / field.mean.abs().amax((0, 1)).numpy()).max())


if __name__ == "__main__":
    names = command_line(__doc__, takes_names=True)
    warnings.simplefilter("ignore")
    for name in names or sorted(path.stem for path in EXAMPLES.glob("*.toml")):
        if (RUNS / name / "model.json").exists():
            model = load(RUNS / name)
        elif len(axes_of_problem(pde_of(path := EXAMPLES / f"{name}.toml"))[0]) == 3:
            continue
        else:
            model = fit(path, target=0.01, inverse=False, audit=0, progress=False)
        with tempfile.TemporaryDirectory() as scratch:
            try:
                record("exports", name, emulator=model.emulator, gap=gap(model, Path(scratch)))
            except InputError as error:
                record("exports", name, emulator=model.emulator, refusal=str(error))
