"""Fuzzes one parser with atheris, under a cap on time and memory for each input.

    python fuzz/run.py (problem | table | model | mesh) [SECONDS]

An input that fails is left in runs/fuzz. Give it to the target of that name in a test.
"""

import gc
import sys
from pathlib import Path
from types import FunctionType

import atheris
import targets
import torch

# `instrument_imports` would do nothing, silently, behind the loader of an editable install.
for found in gc.get_objects():
    if type(found) is FunctionType and str(found.__module__).startswith("rgnp_fast."):
        atheris.instrument_func(found)

name, seconds = sys.argv[1], (sys.argv[2:] or ["600"])[0]
folder = Path(__file__).parents[1] / "runs" / "fuzz"
(corpus := folder / name).mkdir(parents=True, exist_ok=True)
for i, seed in enumerate(
    targets.TABLES if name == "table" else [bytes([n] * 9) for n in range(64)]
):
    (corpus / f"seed{i}").write_bytes(seed)
(folder / "words").write_text("".join(f'"{word}"\n' for word in targets.WORDS))
flags = (
    f"-max_total_time={seconds} -timeout=20 -rss_limit_mb=3000 -max_len=400 -len_control=0".split()
)
flags += [f"-dict={folder / 'words'}", f"-artifact_prefix={folder / name}-"]
torch.set_num_threads(1)
atheris.Setup([sys.argv[0], str(corpus), *flags], targets.TARGETS[name])
atheris.Fuzz()
