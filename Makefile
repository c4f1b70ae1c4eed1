# Every target sets up what it needs in .venv.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Unless TORCH names a release, this one is tried first. If the platform lacks it, pip chooses.
TESTED_TORCH := torch==2.13.0
TORCH :=
BENCHMARKS := lasso routes entropy imaging qp_layer cvxpy_layer conic maros projections scaling traffic learned learned_structured \
              learned_beta layer_overhead compiled \
              relaxed_cq multiple_sets outer_approximation newton equilibrium sparse_designs \
              total_variation files summary

.PHONY: demo test test-slow lint examples docs wheel peers bench gpu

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

examples: $(VENV)/.dev
	set -e; for file in examples/[a-z]*.py; do name=$$(basename $$file .py); \
	  rm -f outputs/$$name.png; $(BIN)/python -m examples.$$name; test -s outputs/$$name.png; done
	$(BIN)/python -m examples.demo --quick

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

wheel: $(VENV)/.dev
	.ci/check-install $(BIN)/python \
	  torch==$$($(BIN)/python -c "import torch; print(torch.__version__.split('+')[0])")

# qpth asks for a NumPy that nothing else here accepts, and works with the present one.
peers: $(VENV)/.bench
	$(BIN)/pip install --quiet --no-deps qpth

bench: peers
	set -e; for name in $(BENCHMARKS); do \
	  env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python -m benchmarks.$$name $(FLAGS); done

# A peer that cannot be installed fails only its own benchmark in the report.
gpu: $(VENV)/.dev
	if $(BIN)/python -m benchmarks.accelerator --find; then \
	  $(MAKE) peers; $(BIN)/python -m benchmarks.accelerator; fi

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

.PRECIOUS: $(VENV)/.%
$(VENV)/.%: pyproject.toml | $(BIN)/python
ifeq ($(TORCH),)
	$(BIN)/pip install --quiet $(TESTED_TORCH) || echo "Taking another release than $(TESTED_TORCH)."
endif
	$(BIN)/pip install --quiet $(TORCH) --editable ".[$*]"
	touch $@
