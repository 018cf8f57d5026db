PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Many tests wait for real time, so more of them run at once than there are cores.
JOBS ?= 4

# The install compiles these files, so a change to one of them installs again.
KERNELS := $(shell grep -rlE '^@(kernel|inner)' --include='*.py' plc transports)

.PHONY: demo test lint

demo: $(VENV)/.installed-test
	$(BIN)/plc demo

test: $(VENV)/.installed-test
	$(BIN)/python -m pytest --numprocesses $(JOBS) --dist worksteal

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"nmf-plc needs Python 3.11 or later; name one, as in: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV) || { rm -f $@; exit 1; }

# The stem is the extra to install. Each one holds `test`.
$(VENV)/.installed-%: pyproject.toml setup.py $(KERNELS) | $(BIN)/python
	@echo 'Installing, and compiling the kernels. That takes a minute or two.'
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	@touch $@ $(VENV)/.installed-test
