PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
WORKERS ?= 2

.PHONY: demo docs test test-slow test-full optima lint bench bench-frequent bench-waiting bench-counts bench-gnm bench-proof bench-reading bench-studies clean

demo: $(VENV)/.has-all
	$(BIN)/python examples/demo.py --out build

test: $(VENV)/.has-dev
	$(BIN)/python -m pytest -q -n $(WORKERS) --dist loadgroup -m 'not optima and not slow and not full'

# TESTS may name some files or tests. Most of these compile a program to run it once, so XLA does not optimise it.
test-slow: $(VENV)/.has-dev
	XLA_FLAGS="$$XLA_FLAGS $$($(BIN)/python tests/hasty_flags.py)" \
	$(BIN)/python -m pytest -q -n $(WORKERS) --dist loadgroup -m 'slow and not full' $(TESTS)

test-full: $(VENV)/.has-dev
	$(BIN)/python -m pytest -q -n $(WORKERS) --dist loadgroup -m 'not optima' $(TESTS)

# ONLY may name some tables, as in ONLY='glass or morse'.
optima: $(VENV)/.has-dev
	$(BIN)/python -m pytest -q -n $(WORKERS) -m optima -k '$(ONLY)'

docs: $(VENV)/.has-docs
	$(BIN)/python -m mkdocs build --config-file .mkdocs.yml

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# DATA names the folder of real tables; the cases that need one are skipped without it.
bench: $(VENV)/.has-bench
	$(BIN)/python examples/benchmarks/run.py $(CASES) $(if $(DATA),--data $(DATA))

bench-frequent: $(VENV)/.has-bench
	$(BIN)/python examples/benchmarks/frequent.py $(CASES) --data $(DATA)

bench-waiting: $(VENV)/.has-bench
	$(BIN)/python examples/benchmarks/waiting.py $(if $(DATA),--data $(DATA))

bench-counts: $(VENV)/.has-bench
	$(BIN)/python examples/benchmarks/counts.py --data $(DATA)

# RSCRIPT names the Rscript of an R that has gnm, if that is not on the path.
bench-gnm: $(VENV)/.has-bench
	$(BIN)/python examples/benchmarks/gnm.py $(CASES) --data $(DATA) $(if $(RSCRIPT),--rscript $(RSCRIPT))

bench-proof: $(VENV)/.has-bench
	$(BIN)/python examples/benchmarks/proof.py --data $(DATA) $(if $(PEER),--peer $(PEER))

bench-reading: $(VENV)/.has-bench
	$(BIN)/python examples/benchmarks/reading.py $(CASES)

bench-studies: $(VENV)/.has-bench
	$(BIN)/python examples/benchmarks/studies.py $(CASES)

clean:
	rm -rf .venv .venv-* build dist

$(VENV)/.has-%: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -e ".[$*]"
	touch $@
