#!/bin/sh
# Runs the native kernels' tests under AddressSanitizer and UBSan, in a build of their own.
set -eu
target="$PWD/build/sanitized"
.venv/bin/pip install -q --no-deps --upgrade --target "$target" -C cmake.define.RGNP_SANITIZE=ON \
  -C cmake.build-type=Debug .
libraries="$(.venv/bin/python -c 'import sysconfig; print(sysconfig.get_path("platlib"))')"
# -S keeps the editable install out of the way. Python itself leaks at exit.
PYTHONPATH="$target:$libraries" ASAN_OPTIONS=detect_leaks=0 \
  LD_PRELOAD="$(c++ -print-file-name=libasan.so) $(c++ -print-file-name=libstdc++.so)" \
  .venv/bin/python -S -P -m pytest -q tests/ops/test_sweep.py tests/ops/test_edges.py \
  tests/ops/test_pointwise.py tests/ops/test_linear_projection.py tests/nn/test_optim.py \
  tests/nn/test_jet.py::test_one_output_whose_streams_share_a_backward_pass \
  -k "not triton and not keops and not import_is_light"
