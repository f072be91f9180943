PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
KERNEL := $(wildcard lmi/solvers/kernel/*)

.PHONY: install demo test lint docs

install: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml $(KERNEL)
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@

demo: install
	$(BIN)/robustmpc simulate loop-18x14 --out out/demo --force

test: install
	$(BIN)/python -m pytest -q -n 2

docs: install
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

# Ruff's cache misses a new folder that changes how the imports of an unchanged file are sorted.
lint: install
	$(BIN)/ruff check --no-cache .
	$(BIN)/ruff format --no-cache --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/clang-format --dry-run --Werror $(KERNEL)
	$(BIN)/clang-tidy --quiet $(filter %.c,$(KERNEL)) -- -std=c11 \
		-isystem "$$($(BIN)/python -c 'import sysconfig; print(sysconfig.get_path("include"))')"
