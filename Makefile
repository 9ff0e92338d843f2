PYTHON ?= python3
NEWER_PYTHON ?= python3.13
VENV ?= .venv
BIN := $(VENV)/bin

RESULTS ?= results
SITE ?= build/site
SEEDS ?= 10110 10349 10360 10409 10680 10689
TESTS ?= -m "not slow"

.PHONY: audit demo test test-newest lint bench gpu-check reference studies docs figures

demo: $(VENV)/.has-core
	$(BIN)/jaximp cycle xiao-dai-holling1
	$(BIN)/jaximp run configs/demo.toml --out results/demo --overwrite

test: $(VENV)/.has-test
	JAX_NUMPY_DTYPE_PROMOTION=strict $(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile $(TESTS)

# JAX's newer releases do not install on the oldest Python that jaximp supports.
test-newest:
	$(MAKE) PYTHON=$(NEWER_PYTHON) VENV=$(VENV)-newest test TESTS='-m "not slow" tests/core'

studies: $(patsubst configs/%.toml,study-%,$(wildcard configs/*.toml))

study-%: $(VENV)/.has-core
	$(BIN)/jaximp run configs/$*.toml --out $(RESULTS)/$* --overwrite

docs: $(VENV)/.has-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs . $(SITE)

figures: $(VENV)/.has-test
	$(BIN)/python docs/draw.py
	$(BIN)/python experiments/browser.py docs/explore.png

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python

audit: $(VENV)/.has-core
	$(BIN)/python -m experiments.audit $(SEEDS) --out $(RESULTS)/audit

bench: $(VENV)/.has-bench
	$(BIN)/python experiments/benchmark.py

# CUDA's plugin is about 1 GB, and changes what JAX looks for at start. So it gets a venv of its own.
gpu-check:
	$(MAKE) VENV=$(VENV)-gpu $(VENV)-gpu/.has-cuda
	$(VENV)-gpu/bin/python experiments/gpu.py

reference: $(VENV)/.has-core
	$(BIN)/python -m experiments.reference

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-cuda: $(VENV)/.has-core
	version=$$($(BIN)/python -c "import jaxlib.version as v; print(v.__version__)") && \
	$(BIN)/python -m pip install --quiet jax-cuda12-plugin==$$version nvidia-cuda-nvcc-cu12
	touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --prefer-binary -e ".$(if $(filter core,$*),,[$*])"
	$(BIN)/python -m compileall -q jaximp
	touch $@
