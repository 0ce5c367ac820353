# `make demo` and `make test` set up their own environment in .venv. Only the set-up needs the network.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Where the system allows it, run with loopback as the only network.
OFFLINE := sh .ci/offline

.PHONY: demo test lint

demo: $(VENV)/.installed
	$(OFFLINE) $(BIN)/marl-grid demo

test: $(VENV)/.installed-dev
	$(OFFLINE) $(BIN)/python -m pytest -n 2 --dist worksteal --durations 10

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet torch==2.13.0
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@
