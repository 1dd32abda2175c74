PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow test-cuda gpu lint bench notebooks docs wheel

demo: $(VENV)/.plot
	$(BIN)/trimarkov demo

test: $(VENV)/.test
	$(BIN)/python -m pytest -n 2 --dist worksteal -q -m "not slow and not cuda"

test-slow: $(VENV)/.test
	$(BIN)/python -m pytest -n 2 --dist worksteal -q -m slow

# The proof of the GPU kernels that needs no card. JAX's CUDA plugin gets an environment of its own,
# since without a card it logs an error in every process.
test-cuda:
	$(MAKE) VENV=$(VENV)-cuda $(VENV)-cuda/.cuda-compilers
	JAX_PLATFORMS=cpu $(VENV)-cuda/bin/python -m pytest -n 2 --dist worksteal -q -m cuda tests/cuda

# The proof on a card. It installs nothing, so give it an environment that has JAX for CUDA.
gpu:
	$(firstword $(wildcard $(BIN)/python) $(PYTHON)) -m benchmarks.gpu

lint: $(VENV)/.test $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python
	$(BIN)/lint-imports --no-cache

bench: $(VENV)/.particles
	$(BIN)/python -m benchmarks --write $(ROWS)
ifndef ROWS
	$(BIN)/python -m benchmarks.jobs --write
	$(BIN)/python -m benchmarks.calls --write
endif

# With SAVE=--inplace, the notebooks keep their new pictures.
notebooks: $(VENV)/.notebooks
	$(BIN)/jupyter execute --timeout=900 $(SAVE) notebooks/*.ipynb

docs: $(VENV)/.docs
	$(BIN)/mkdocs build

wheel:
	PYTHON=$(PYTHON) .ci/wheel

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# This peer pins a NumPy that is too old for JAX, but runs on the new one.
$(VENV)/.particles: $(VENV)/.bench
	$(BIN)/python -m pip install --quiet --no-deps particles
	touch $@

# One stamp for each extra of pyproject.toml.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@
