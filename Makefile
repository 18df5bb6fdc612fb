# Every target sets up what it needs. Choose a Python with: make test PYTHON=python3.12
PYTHON ?= python3
VENV := .venv-$(shell $(PYTHON) -c 'import sys; print("%d.%d" % sys.version_info[:2])')
BIN := $(VENV)/bin
RUN := PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/python
# pip compiles nothing, so that Python compiles only what it imports. That must be kept: without it,
# each new process takes three times as long to start.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo setup test test-all notebooks docs install-check benchmark

demo: $(VENV)/.examples
	$(RUN) notebooks/run.py --demo

setup: $(VENV)/.dev

test: CHOICE = -m "not slow"
test test-all: $(VENV)/.dev
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy
	$(RUN) -m pytest -n 2 --dist loadgroup --no-loadscope-reorder $(CHOICE) $(ARGS)

notebooks: $(VENV)/.dev
	$(RUN) notebooks/run.py $(ARGS)

docs: $(VENV)/.dev
	$(RUN) -m mkdocs build --strict --config-file .mkdocs.yml

install-check: $(VENV)/.dev
	$(RUN) -m tests.install_check $(ARGS)

benchmark: $(VENV)/.benchmark
	$(RUN) -m benchmarks $(ARGS)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info < (3, 11) and sys.exit("pymc-xbx needs Python 3.11 or later. Name one, as in: make demo PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.examples $(VENV)/.dev $(VENV)/.benchmark: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@
