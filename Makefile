PYTHON ?= python3
BIN := .venv/bin
SOURCES := pyproject.toml CMakeLists.txt $(shell find csrc -type f)
QUICK := $(addprefix tests/,problem tables nn api io ops/test_sweep.py ops/test_pointwise.py test_layers.py)

.PHONY: demo quick test lint docs install regress bench races gpu-check paper verdicts measurements yardsticks gallery sanitize fuzz

demo: .venv/base
	$(BIN)/rgnp train poisson --out runs/demo --overwrite
	$(BIN)/rgnp evaluate runs/demo

quick: .venv/test
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist loadfile -k "not keops and not triton" $(QUICK)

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
	$(BIN)/python benchmarks/regress.py

bench: .venv/bench
	$(BIN)/pytest -q benchmarks
	$(BIN)/python benchmarks/large_grids.py
	$(BIN)/python benchmarks/launches.py
	$(BIN)/python benchmarks/report.py

races: .venv/bench
	$(BIN)/python benchmarks/against_release.py
	$(BIN)/python benchmarks/against_deepxde.py
	$(BIN)/python benchmarks/against_classical.py
	$(BIN)/python benchmarks/report.py

gpu-check: .venv/bench
	$(BIN)/python benchmarks/gpu_check.py

paper: .venv/base
	$(BIN)/python benchmarks/paper.py
	$(BIN)/python benchmarks/posteriors.py
	$(BIN)/python benchmarks/report.py

verdicts: .venv/base
	$(BIN)/python benchmarks/verdicts.py
	$(BIN)/python benchmarks/solver_speed.py
	$(BIN)/python benchmarks/report.py

measurements: .venv/base
	$(BIN)/python benchmarks/measurements.py
	$(BIN)/python benchmarks/function_posteriors.py
	$(BIN)/python benchmarks/report.py

yardsticks: .venv/base
	$(BIN)/python benchmarks/yardsticks.py
	$(BIN)/python benchmarks/report.py

gallery: .venv/base
	$(BIN)/python benchmarks/gallery.py
	$(BIN)/python examples/pictures.py
	$(BIN)/python benchmarks/report.py

fuzz: .venv/base
	$(BIN)/pip install -q atheris
	for parser in problem table model; do $(BIN)/python fuzz/run.py $$parser || exit 1; done

sanitize: .venv/test
	sh tests/sanitize.sh

# torch goes in first and pinned, so that pip takes a local CPU build where there is one.
.venv/torch:
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q torch==2.13.0
	touch $@

.venv/base: .venv/torch $(SOURCES)
	$(BIN)/pip install -q -e .
	touch $@

.venv/test: .venv/torch $(SOURCES)
	$(BIN)/pip install -q -e ".[test,triton,keops]"
	touch $@ .venv/base

.venv/bench: .venv/torch $(SOURCES)
	$(BIN)/pip install -q -e ".[test,triton,keops,bench]"
	touch $@ .venv/test .venv/base
