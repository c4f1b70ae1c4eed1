# Every target sets up what it needs in .venv.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
TORCH := torch==2.13.0
BENCHMARKS := lasso qp_layer maros projections scaling traffic learned learned_beta compiled \
              relaxed_cq multiple_sets outer_approximation newton files summary

.PHONY: demo test test-slow lint examples docs wheel bench

demo: $(VENV)/.train
	$(BIN)/python -m examples.demo

test: $(VENV)/.dev
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not slow"

test-slow: $(VENV)/.dev
	$(BIN)/pytest -q -n 2 --dist worksteal -m slow

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

examples: $(VENV)/.train
	set -e; for file in examples/[a-z]*.py; do name=$$(basename $$file .py); \
	  rm -f outputs/$$name.png; $(BIN)/python -m examples.$$name; test -s outputs/$$name.png; done
	$(BIN)/python -m examples.demo --quick

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict --quiet

wheel: $(VENV)/.dev
	.ci/check-install $(BIN)/python $(TORCH)

# qpth asks for a NumPy that nothing else here accepts, and works with the present one.
bench: $(VENV)/.bench
	$(BIN)/pip install --quiet --no-deps qpth
	set -e; for name in $(BENCHMARKS); do \
	  env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python -m benchmarks.$$name $(FLAGS); done

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

.PRECIOUS: $(VENV)/.%
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet $(TORCH) --editable ".[$*]"
	touch $@
