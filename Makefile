PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --constraint constraints.txt
SIDE_BY_SIDE := --numprocesses auto --dist loadfile

# The tests start many processes, and each would compile the package's source anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test simulations lint docs libraries environments

demo: .venv/.demo
	$(BIN)/tsfm-calib demo

test: .venv/.development
	$(BIN)/pytest $(SIDE_BY_SIDE) -m "not simulation"

simulations: .venv/.development
	$(BIN)/pytest $(SIDE_BY_SIDE) -m simulation

lint: .venv/.development
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.development
	$(BIN)/python docs/make_reference.py
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict --quiet

libraries: .venv/libraries/.installed
	.venv/libraries/bin/pytest $(SIDE_BY_SIDE) tests/libraries

environments: .venv/.development .venv/libraries/.installed

# The other forecasting libraries pin versions that the vendors' cannot live with.
.venv/libraries/.installed: pyproject.toml tests/libraries/requirements.txt | $(BIN)/pip
	$(PYTHON) -m venv .venv/libraries
	.venv/libraries/bin/pip install --quiet --constraint constraints.txt --editable . \
		--requirement tests/libraries/requirements.txt polars pytest pytest-xdist
	touch $@

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.demo: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) --editable '.[chronos,fracast]'
	touch $@

.venv/.development: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) --editable '.[fracast,chronos,timesfm,moirai,voldy,dask,eval,dev]'
	touch $@ .venv/.demo
