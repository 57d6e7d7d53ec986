PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow lint docs benchmarks

demo: .venv/has-tsjax
	$(BIN)/tsjax demo

# The workers already fill the cores, so BLAS gets one thread in each.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4 --no-loadscope-reorder --dist loadgroup

test: .venv/has-test
	$(PYTEST) -m 'not slow'

# Every family with every estimator, long fits and simulations, notebooks and longer examples.
test-slow: .venv/has-test
	$(PYTEST) -m slow

lint: .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# mkdocstrings formats signatures with the ruff that it finds on the path.
docs: .venv/has-docs
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/mkdocs build --strict

benchmarks: .venv/has-benchmarks .venv/has-particles
	$(BIN)/python benchmarks/all.py $(ARGS)

# It asks for NumPy 1, which JAX does not allow, and runs on NumPy 2.
.venv/has-particles: .venv/has-benchmarks
	$(BIN)/python -m pip install --quiet --no-deps particles
	touch $@

.venv/has-tsjax: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "tsjax needs Python 3.11 or later: try make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/has-%: .venv/has-tsjax
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@
