PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test bench

demo: $(VENV)/installed
	$(BIN)/tolerance center configs/transformer3.toml

test: $(VENV)/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2 --dist worksteal

bench: $(VENV)/installed
	$(BIN)/python -m benchmarks.vertex_kernel
	$(BIN)/python -m benchmarks.solver_counts
	$(BIN)/python -m benchmarks.peers
	$(BIN)/python -m benchmarks.multiplexer
	$(BIN)/python -m benchmarks.search_misses

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install -q -c constraints.txt -e .
	touch $@

$(VENV)/installed-test: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install -q -c constraints.txt -e '.[test]'
	touch $@ $(VENV)/installed
