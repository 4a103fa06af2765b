PYTHON ?= python3
NEWEST_PYTHON ?= python3.13
VENV ?= .venv
BIOME ?= biome
BIN := $(VENV)/bin

.PHONY: demo lint lint-page test quick floors newest

demo: $(VENV)/.installed
	$(BIN)/melodyhmm search query="E4 E4 F4 G4 G4 F4 E4 D4 C4 C4 D4 E4" collection=examples/music top=5

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

# Biome is a program of its own, and no Python package. conda-forge has it.
lint-page:
	cd melodyhmm/web && $(BIOME) ci --error-on-warnings .

test: lint
	$(BIN)/pytest -n 2 --dist loadfile

quick: lint
	$(BIN)/pytest -n 2 --dist loadfile -m "not slow"

# The lowest version of every requirement. This environment and the next take 7 GB each, so each goes once it has passed.
floors:
	$(PYTHON) -m venv $(VENV)-floors
	$(PYTHON) scripts/floors.py > $(VENV)-floors/pins.txt
	$(VENV)-floors/bin/python -m pip install --quiet --no-compile --requirement $(VENV)-floors/pins.txt pytest hypothesis httpx
	NUMBA_CACHE_DIR=$(VENV)-floors/kernels NUMBA_OPT=0 $(VENV)-floors/bin/python -m pytest -p no:cacheprovider \
		--disable-warnings tests/test_every_kind.py
	rm -rf $(VENV)-floors

# What a new user gets: the newest Python, whatever pip chooses for it, and an empty index.
newest: export NUMBA_CACHE_DIR = $(VENV)-newest/kernels
newest: export PIP_COMPILE = 0
newest:
	rm -rf $(VENV)-newest
	XDG_CACHE_HOME=$(abspath $(VENV)-newest/cache) $(MAKE) demo PYTHON=$(NEWEST_PYTHON) VENV=$(VENV)-newest \
		| grep -E "^ *1 +yes .*ode_to_joy"
	$(VENV)-newest/bin/python -m pip install --quiet --editable ".[cluster,web]" pytest hypothesis httpx
	$(VENV)-newest/bin/python -m pytest -p no:cacheprovider tests/test_every_kind.py
	rm -rf $(VENV)-newest

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[web]"
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ $(VENV)/.installed
