PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check

FUZZ_SECONDS ?= 600
# One worker more than there are cores, because many tests wait for another process.
PARALLEL := -n $(shell expr $$(getconf _NPROCESSORS_ONLN) + 1) --dist loadfile --no-loadscope-reorder
# The tests sync files all the time, so they keep them in memory where there are 4 GB that may hold programs.
IN_MEMORY := $(shell findmnt -bno avail,options /dev/shm 2>/dev/null \
	| awk '$$1 > 4e9 && !/noexec/ { print "PYTEST_DEBUG_TEMPROOT=/dev/shm"; exit }')

# The tests start hundreds of processes, which should not each compile the source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo check test lint bench fuzz components clean

demo: .venv/demo.done
	$(BIN)/pkenroll demo

check: lint
	QUICK=true $(IN_MEMORY) $(BIN)/pytest -q -rfE $(PARALLEL) -m "not slow"

test: components lint
	$(IN_MEMORY) $(BIN)/pytest $(PARALLEL)

lint: .venv/dev.done
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: components
	$(BIN)/python -m tests.benchmarks.table

fuzz: .venv/dev.done
	$(INSTALL) atheris
	$(BIN)/python -m tests.fuzz.run $(FUZZ_SECONDS)
	FUZZ_SECONDS=$(FUZZ_SECONDS) $(BIN)/pytest -q tests/authority/test_model.py

components: .venv/dev.done
	tools/install-components.sh

clean:
	rm -rf .venv .cache build dist

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "pkenroll needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/demo.done: pyproject.toml | $(BIN)/python
	$(INSTALL) -e '.[authority,board,micropython]'
	@touch $@

.venv/dev.done: pyproject.toml | $(BIN)/python
	$(INSTALL) -e '.[dev]'
	@touch $@
