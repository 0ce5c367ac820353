# `make demo` and `make test` set up their own environment in .venv. Only the set-up needs the network.
PYTHON ?= python3
VENV ?= .venv
PEERS ?= .peers
BIN := $(VENV)/bin
# Where the system allows it, run with loopback as the only network.
OFFLINE := sh .ci/offline
# The version of every package, for every supported Python and platform.
LOCK := constraints.txt
# For a GPU, set this to https://pypi.org/simple when .venv is first made.
TORCH_INDEX ?= https://download.pytorch.org/whl/cpu
export UV_COMPILE_BYTECODE ?= 1

.PHONY: demo dev test test-slow lint docs lock bench peers citylearn pandapower gym-anm

demo: $(VENV)/.installed
	$(OFFLINE) $(BIN)/marl-grid demo

dev: $(VENV)/.installed-dev

PYTEST := $(OFFLINE) $(BIN)/python -m pytest -n 2 --dist worksteal --durations 10

test: $(VENV)/.installed-dev
	$(PYTEST) -m 'not slow'

# The tests that `make test` leaves out, such as those of clusters and most experiments.
test-slow: $(VENV)/.installed-dev
	$(PYTEST) -m slow

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Any warning fails the build: a broken link or anchor, or a page that the navigation lacks.
docs: $(VENV)/.installed-dev
	$(BIN)/mkdocs build --strict

# Versions stay as they are where pyproject.toml allows it. `make lock UPGRADE=--upgrade` takes the newest.
lock: $(BIN)/uv
	$(BIN)/uv pip compile pyproject.toml --extra dev --group ray-default --universal --python-version 3.11 $(UPGRADE) \
		--quiet --no-annotate --custom-compile-command 'make lock' --output-file $(LOCK)

bench: $(VENV)/.installed-dev peers
	$(OFFLINE) $(BIN)/marl-grid bench --peers $(PEERS)

# The other simulators need older libraries, and with those Python 3.11.
peers: $(PEERS)/release/.installed $(PEERS)/citylearn/.installed $(PEERS)/python-microgrid/.installed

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

# The first release, from this repository's history.
$(PEERS)/release/.installed:
	mkdir -p $(@D)
	git archive 251da35 marl_grid | tar -x -C $(@D)
	touch $@

# The judge of the CityLearn Challenge 2022, which also needs Python 3.11. It runs with newer libraries than it asks for.
citylearn: $(PEERS)/citylearn-2022/.installed

$(PEERS)/citylearn-2022/.installed:
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet numpy==1.26.4 pandas==1.5.3 gym==0.26.2 matplotlib simplejson onnxruntime
	$(@D)/bin/python -m pip install --quiet --no-deps citylearn==1.3.6
	touch $@

# The reference for the power flow. It does not run on pandas 3.
pandapower: $(PEERS)/pandapower/.installed

$(PEERS)/pandapower/.installed:
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet pandapower==3.5.6 pandas==2.3.3
	touch $@

# The judge of ANM6-Easy. It asks for pandas 2.
gym-anm: $(PEERS)/gym-anm/.installed

$(PEERS)/gym-anm/.installed:
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet gym-anm==2.0.1 onnxruntime
	touch $@

$(BIN)/uv:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --constraint $(LOCK) uv

# On Linux, PyPI's torch brings several GB of CUDA. So its wheel comes from the first of these that has it: a folder
# in pip's `find-links`, TORCH_INDEX, and PyPI.
GET_TORCH := $(BIN)/python -m pip download --quiet --constraint $(LOCK) --no-deps --dest $(VENV)/wheels torch
$(VENV)/.torch: $(LOCK) | $(BIN)/uv
	$(GET_TORCH) --no-index --find-links $(VENV)/wheels 2>/dev/null \
		|| $(GET_TORCH) --index-url $(TORCH_INDEX) --retries 1 || $(GET_TORCH)
	touch $@

INSTALL := $(BIN)/uv pip install --quiet --python $(BIN)/python --constraint $(LOCK) --build-constraint $(LOCK) \
	--find-links $(VENV)/wheels
$(VENV)/.installed: pyproject.toml $(VENV)/.torch
	$(INSTALL) --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml $(VENV)/.torch
	$(INSTALL) --editable '.[dev]'
	touch $(VENV)/.installed $@
