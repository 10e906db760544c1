PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
OLDEST ?= .venv-oldest

# The two test processes have a core each, and BLAS's idle threads would spin on the other's.
# Passes still run as two tasks, so that their merging is tested.
THREADS := OPENBLAS_NUM_THREADS=1 DASK_NUM_WORKERS=2

.PHONY: demo test test-slow oldest lint benchmark

demo: $(VENV)/.core
	$(BIN)/bigridge demo

test: $(VENV)/.dev
	$(THREADS) $(BIN)/pytest -q -n 2 --dist worksteal -m "not slow"

test-slow: $(VENV)/.dev
	$(THREADS) $(BIN)/pytest -q -n 2 --dist worksteal -m slow

# Some of the tests, at the oldest versions that pyproject.toml allows.
oldest: $(OLDEST)/.test
	$(THREADS) $(OLDEST)/bin/pytest -q -n 2 -m "not slow" \
		tests/formats tests/inputs tests/kernels tests/numerics tests/saving tests/cli \
		tests/solvers/test_exactness.py tests/engine/test_distributed.py

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: $(VENV)/.dev
	$(BIN)/python -m pip install --quiet --editable ".[benchmark]"
	$(BIN)/python scripts/benchmark.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[dev]"
	touch $@

$(OLDEST)/.test: pyproject.toml scripts/minimum_versions.py
	$(PYTHON) -m venv $(OLDEST)
	$(OLDEST)/bin/python scripts/minimum_versions.py > $(OLDEST)/constraints.txt
	$(OLDEST)/bin/python -m pip install --quiet --no-compile --constraint $(OLDEST)/constraints.txt --editable ".[test]"
	touch $@
