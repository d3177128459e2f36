PYTHON ?= python3
BIN := .venv/bin
SOURCES := pyproject.toml CMakeLists.txt $(shell find csrc -type f)
QUICK := $(addprefix tests/,problem tables nn api/test_model.py exporting/test_export.py fitting/test_folders.py ops/test_sweep.py ops/test_pointwise.py test_layers.py)

.PHONY: demo quick test lint docs install regress bench races gpu-check paper verdicts measurements yardsticks solids gallery sanitize fuzz

demo: .venv/base
	$(BIN)/rgnp train poisson --out runs/demo --overwrite
	$(BIN)/rgnp evaluate runs/demo

quick: .venv/test
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist loadfile -k "not keops and not triton" $(QUICK) \
		--ignore tests/nn/test_own_code.py --ignore tests/problem/test_outputs_by_cells.py

test: lint docs
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist loadfile

lint: .venv/test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo
	$(BIN)/clang-format --dry-run --Werror $(shell find csrc -type f)

docs: .venv/test
	$(BIN)/mkdocs build --strict

install: .venv/base

regress: .venv/base
	$(BIN)/python -m benchmarks.regress

bench: .venv/bench
	$(BIN)/pytest -q benchmarks
	$(BIN)/python -m benchmarks.kernels.large_grids
	$(BIN)/python -m benchmarks.kernels.launches
	$(BIN)/python -m benchmarks.report

races: .venv/bench
	$(BIN)/python -m benchmarks.races.against_deepxde
	$(BIN)/python -m benchmarks.races.drop_in
	$(BIN)/python -m benchmarks.races.against_classical
	$(BIN)/python -m benchmarks.races.gallery
	$(BIN)/python -m benchmarks.report

# It runs in the environment of $(PYTHON), and installs nothing there.
gpu-check:
	$(PYTHON) -m benchmarks.kernels.gpu_check

paper: .venv/base
	$(BIN)/python -m benchmarks.accuracy.paper
	$(BIN)/python -m benchmarks.accuracy.posteriors
	$(BIN)/python -m benchmarks.report

verdicts: .venv/base
	$(BIN)/python -m benchmarks.accuracy.verdicts
	$(BIN)/python -m benchmarks.accuracy.drawn
	$(BIN)/python -m benchmarks.races.solver_speed
	$(BIN)/python -m benchmarks.report

measurements: .venv/base
	$(BIN)/python -m benchmarks.accuracy.measurements
	$(BIN)/python -m benchmarks.accuracy.function_posteriors
	$(BIN)/python -m benchmarks.report

yardsticks: .venv/base
	$(BIN)/python -m benchmarks.accuracy.yardsticks
	$(BIN)/python -m benchmarks.report

solids: .venv/test
	$(BIN)/python -m benchmarks.accuracy.solids
	$(BIN)/python -m benchmarks.accuracy.parts_by_physics
	$(BIN)/python -m benchmarks.accuracy.volumes
	$(BIN)/python -m benchmarks.accuracy.exports
	$(BIN)/python -m benchmarks.kernels.large_meshes
	$(BIN)/python -m benchmarks.races.answers
	$(BIN)/python -m benchmarks.races.engines
	$(BIN)/python -m benchmarks.races.parts
	OMP_NUM_THREADS=1 $(BIN)/python -m benchmarks.races.factors
	$(BIN)/python -m benchmarks.races.flow
	$(BIN)/torchrun --nproc-per-node 2 -m benchmarks.races.ranks
	$(BIN)/python -m benchmarks.report

gallery: .venv/base
	$(BIN)/python -m benchmarks.accuracy.gallery
	$(BIN)/python examples/pictures.py
	$(BIN)/python -m benchmarks.report

fuzz: .venv/base
	$(BIN)/pip install -q atheris
	for parser in problem table model mesh; do $(BIN)/python fuzz/run.py $$parser || exit 1; done

sanitize: .venv/test
	sh tests/sanitize.sh

# torch goes in first and pinned, so that pip takes a local CPU build where there is one.
.venv/torch:
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q torch==2.13.0
	touch $@

.venv/base: .venv/torch $(SOURCES)
	$(BIN)/pip install -q -e ".[ngsolve]"
	touch $@

.venv/test: .venv/torch $(SOURCES)
	$(BIN)/pip install -q -e ".[test,triton,keops,ngsolve]"
	touch $@ .venv/base

.venv/bench: .venv/torch $(SOURCES)
	$(BIN)/pip install -q -e ".[test,triton,keops,ngsolve,bench]"
	touch $@ .venv/test .venv/base
