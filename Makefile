# Each target makes the virtual environment, and installs what it needs, if that is missing.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check
# One thread per process, since the test processes already fill the cores.
PYTEST = OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses=auto --maxprocesses=4 --dist=worksteal

.PHONY: demo test test-slow test-all lint bench

demo: .venv/.train
	$(BIN)/python -m train --out runs/demo

test: .venv/.dev
	$(PYTEST) -m "not slow"

test-slow: .venv/.dev
	$(PYTEST) -m slow

test-all: test test-slow

lint: .venv/.dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

bench: .venv/.bench
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv .venv

# Torch comes first, so that nothing else chooses its version.
.venv/.train .venv/.dev: .venv/.%: pyproject.toml | $(BIN)/python
	$(INSTALL) torch==2.13.0
	$(INSTALL) --editable '.[$*]'
	touch $@

# qpth would downgrade NumPy, and Πnet would bring its whole training stack.
.venv/.bench: .venv/.dev
	$(INSTALL) --editable '.[bench]'
	$(INSTALL) --no-deps qpth pinet-hcnn
	touch $@
