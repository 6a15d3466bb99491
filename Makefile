# Each target makes the virtual environment, and installs what it needs, if that is missing.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check
# One thread per process, since the test processes already fill the cores.
PYTEST = OMP_NUM_THREADS=1 $(BIN)/python -m pytest $(PARALLEL)
PARALLEL ?= --numprocesses=auto --maxprocesses=4 --dist=worksteal

# The two ends of the supported versions. Each has its own environment, of several gigabytes.
VENVS ?= .venvs
oldest := 'torch==2.8.*' 'numpy==1.26.*' 'scipy==1.13.*' 'numba==0.61.*'
newest := --upgrade torch numpy scipy numba
CORE_TESTS ?= $(addprefix --ignore=tests/,train test_benchmarks.py test_docs.py test_examples.py)
KERNEL_TESTS ?= tests/jit tests/linalg tests/certificates/test_acceptance.py \
	$(addprefix tests/solvers/,active_set closed_form conic dual_newton entropy isotonic one_row \
	last_resort matrix_inequalities dykstra/test_textbook.py test_polyhedral_kernels.py)

.PHONY: demo test test-slow test-all test-checked test-oldest test-newest lint bench

demo: .venv/.train
	$(BIN)/python -m train --out runs/demo

test: .venv/.dev
	$(PYTEST) -m "not slow"

test-slow: .venv/.dev
	$(PYTEST) -m slow

test-all: test test-slow

# In one process, since most of the time goes to compiling.
test-checked: PARALLEL =
test-checked: .venv/.dev
	TORCH_DYKSTRA_CHECKED=1 $(PYTEST) -m "not slow" $(KERNEL_TESTS)

test-oldest test-newest: BIN = $(VENVS)/$*/bin
test-oldest test-newest: test-%: $(VENVS)/%/bin/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check $($*) --editable '.[test]'
	NUMBA_CACHE_DIR=$(abspath $(VENVS))/$*/kernels $(PYTEST) $(CORE_TESTS)

lint: .venv/.dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/lint-imports
	$(BIN)/mypy

bench: .venv/.bench
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv .venv

$(VENVS)/%/bin/python:
	$(PYTHON) -m venv $(VENVS)/$*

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
