# `make demo` and `make test` set up their own environment in .venv. Only the set-up needs the network.
PYTHON ?= python3
VENV ?= .venv
PEERS ?= .peers
BIN := $(VENV)/bin
# Where the system allows it, run with loopback as the only network.
OFFLINE := sh .ci/offline

.PHONY: demo test lint bench peers

demo: $(VENV)/.installed
	$(OFFLINE) $(BIN)/marl-grid demo

test: $(VENV)/.installed-dev
	$(OFFLINE) $(BIN)/python -m pytest -n 2 --dist worksteal --durations 10

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.installed-dev peers
	$(OFFLINE) $(BIN)/marl-grid bench --peers $(PEERS)

# The other simulators need older libraries, and with those Python 3.11.
peers: $(PEERS)/citylearn/.installed $(PEERS)/python-microgrid/.installed

$(PEERS)/citylearn/.installed:
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet torch==2.13.0 gymnasium==0.28.1 numpy==1.26.4 scikit-learn==1.2.2 \
		pandas pyyaml simplejson platformdirs requests
	$(@D)/bin/python -m pip install --quiet --no-deps citylearn==3.0.2
	touch $@

$(PEERS)/python-microgrid/.installed:
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet python-microgrid==1.4.1 numpy==1.26.4 cvxpy==1.7.5 pandas==2.3.3
	touch $@

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet torch==2.13.0
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@
