PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST = $(BIN)/python -m pytest -q -n auto --maxprocesses 8

.PHONY: demo test test-slow test-exhaustive test-sample test-fast lint docs notebooks benchmarks h100

demo: $(VENV)/.core
	$(BIN)/python -m jaxmc

test: $(VENV)/.test,ecosystem
	$(PYTEST) -m "not slow and not long and not exhaustive" --quick-compiler

test-slow: $(VENV)/.test,ecosystem
	$(PYTEST) -m "slow and not long and not exhaustive" --quick-compiler
	$(PYTEST) -m "long and not exhaustive"

test-exhaustive: $(VENV)/.test,ecosystem
	$(PYTEST) -m "exhaustive and not long" --quick-compiler
	$(PYTEST) -m "exhaustive and long"

test-sample: $(VENV)/.test,ecosystem
	rm -rf .pytest_cache && mkdir .pytest_cache && : > tests/exhaustive.txt
	$(PYTEST) -p tools.sample_tests -m "not long and not exhaustive" --quick-compiler
	$(PYTEST) -p tools.sample_tests -m "long and not exhaustive"
	$(BIN)/python -m tools.sample_tests

test-fast: $(VENV)/.test
	$(PYTEST) -m "fast and not long and not exhaustive" --quick-compiler
	$(PYTEST) -m "fast and long and not exhaustive"

lint: $(VENV)/.test,lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

notebooks: $(VENV)/.test,ecosystem $(VENV)/.docs
	$(BIN)/python tools/run_notebooks.py $(ARGS)

benchmarks: $(VENV)/.benchmarks
	$(BIN)/python -m benchmarks $(ARGS)

# It pins JAX and adds 1.2 GB, so it has an environment of its own. PYTHON must be 3.12 or later.
h100:
	$(MAKE) .venv-h100/.h100 VENV=.venv-h100
	JAX_PLATFORMS=cpu JAX_SKIP_CUDA_CONSTRAINTS_CHECK=1 .venv-h100/bin/python -m benchmarks.h100 $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --no-compile -e .
	touch $@

# A stamp is named for the extras that it stands for.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --no-compile -e ".[$*]"
	touch $@
