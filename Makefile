PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --constraint constraints.txt

.PHONY: demo test test-faults test-accuracy test-tutorials test-cluster lint docs kernels tables install-test install-benchmark

demo: .venv/.base
	$(BIN)/semikhorn demo

test: .venv/.test
	$(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder

# The slow tests on Ray: whole commands, and clusters, studies and services that are killed in mid-run.
test-faults: .venv/.test
	$(BIN)/pytest --numprocesses 2 --dist loadfile tests/actors/faults

# Slow checks of accuracy. Those on the third-party data in ../shared hold named cases to stored limits.
test-accuracy: .venv/.test
	NUMBA_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 tests/accuracy

test-tutorials: .venv/.test
	$(BIN)/pytest tests/tutorials

# As root, with sshd, rsync and ip installed. All of it stays in namespaces that have no route out.
test-cluster: .venv/.test
	unshare --net --mount --pid --fork --kill-child --mount-proc $(BIN)/pytest -x tests/hosts/ray_up.py

lint: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

# A searchable site of the manual and the docstrings, in build/docs. A broken link is an error.
docs: .venv/.test
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs build/docs

# The tables of docs/accuracy.md, as runs/NAME/table.md. Only the cells that an edit has reached are run again.
TABLES ?= surveys hardware poses sets few_anchors logs charts stages methods easy tuning dense_factory
tables: .venv/.test
	for name in $(TABLES); do \
		$(BIN)/python -m benchmarks.cases experiments/$$name.toml && \
		$(BIN)/semikhorn compare experiments/$$name.toml --out runs/$$name || exit; \
	done

# After a change to the kernels: the list from which a machine's first run compiles them ahead.
kernels: .venv/.base
	$(BIN)/python -m benchmarks.kernels

install-test: .venv/.test

install-benchmark: .venv/.test
	$(INSTALL) --editable ".[benchmark]"

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) --editable .
	touch $@

.venv/.test: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) --editable ".[test]"
	touch $@ .venv/.base
