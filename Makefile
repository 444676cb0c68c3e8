PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# Kernels are compiled while the package is built, and fit only the numba that compiled them.
# Older releases of pip read the first name, and newer ones the second.
INSTALL := PIP_CONSTRAINT=constraints.txt PIP_BUILD_CONSTRAINT=constraints.txt $(BIN)/pip install -q

.PHONY: demo test bench soak

UNCHANGED := $(filter-out %/filter.toml,$(wildcard configs/board/*.toml))

demo: $(VENV)/installed
	@run=runs/demo-$$(date +%Y%m%d-%H%M%S); \
	$(BIN)/tolerance board configs/board --prove --out $$run/as-drawn && \
	printf '\nThe filter fails as drawn. Centering chooses its resistors:\n\n' && \
	$(BIN)/tolerance center configs/board/filter.toml --prove --require-pass --out $$run/filter && \
	printf '\nThat is a proven PASS. The board again, with the centered filter:\n\n' && \
	$(BIN)/tolerance board $(UNCHANGED) $$run/filter/design.toml --prove --require-pass \
		--reuse $$run/as-drawn --out $$run/centered && \
	printf '\nOpen the report of the board in a browser:\n' && \
	$(BIN)/tolerance report $$run/centered --since $$run/as-drawn

test: $(VENV)/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2 --dist worksteal

BENCHMARKS := simulated formulas vertex_kernel sines solver_counts peers netlists measurements starts tuning proofs \
	ngspice yields rare_failures reports storage workers boards ray_wall_time sharing multiplexer search_misses \
	starting stability netlist_yields stress refusals

bench: $(VENV)/installed-test
	set -e; for name in $(BENCHMARKS); do $(BIN)/python -m benchmarks.$$name; done

soak: $(VENV)/installed-test
	AGREEMENT_CIRCUITS=500 ALL_DEVICE_CIRCUITS=1 RATED_MESHES=30 $(BIN)/pytest -q -n 2 tests/agreement
	SOAK_SHEETS=300 $(BIN)/pytest -q tests/agreement/test_formulas.py -k random_sheet
	SOAK_MEAS_NETLISTS=300 $(BIN)/pytest -q tests/tolerance/spice/test_meas.py
	KILLS=20 BOARD_KILLS=5 $(BIN)/pytest -q tests/tolerance/runs/test_killing.py
	CLUSTER_JOBS=6 $(BIN)/pytest -q tests/tolerance/service/test_cluster.py
	FUZZ_ROUNDS=50000 $(BIN)/pytest -q tests/tolerance/spice -k fuzzed
	FUZZ_ROUNDS=20000 $(BIN)/pytest -q tests/tolerance/spice -k mutated
	SLOW_CENTERING=1 $(BIN)/pytest -q tests/tolerance/centering/test_restarts.py
	RARE_SEEDS=20 $(BIN)/pytest -q tests/tolerance/yields/rare
	ACTIVE_FILTERS=200 $(BIN)/pytest -q tests/tolerance/worstcase/test_stability.py
	PROOF_CIRCUITS=1000 $(BIN)/pytest -q tests/tolerance/worstcase/proof

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) -e .
	touch $@

$(VENV)/installed-test: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) -e '.[test]'
	touch $@ $(VENV)/installed
