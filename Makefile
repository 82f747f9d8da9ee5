PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
TESTS ?= tests

# The newest JAX needs a newer Python than the oldest one that sipjax supports.
NEWEST_PYTHON ?= $(shell .ci/newest-python)
CORE_TESTS := $(addprefix tests/test_,$(addsuffix .py,rules running fresh_traces known_problems \
	hard_inputs interface derivatives certify interval apps complex thesis))

.PHONY: demo test test-newest lint docs bench

demo: $(VENV)/core.stamp
	$(BIN)/python -m sipjax

test: $(VENV)/test.stamp
	$(BIN)/python -m pytest -n 2 --dist worksteal -q $(TESTS)

test-newest:
	test -n "$(NEWEST_PYTHON)"
	$(MAKE) .venv-newest/test.stamp VENV=.venv-newest PYTHON=$(NEWEST_PYTHON)
	.venv-newest/bin/python -m pip install -q --upgrade jax jaxlib
	.venv-newest/bin/python -c "import jax; print('JAX', jax.__version__); \
		assert jax.__version_info__ >= (0, 12, 1)"
	$(MAKE) demo test VENV=.venv-newest TESTS="$(CORE_TESTS)"

lint: $(VENV)/test.stamp $(VENV)/lint.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The sources are gathered with the README as the front page, so that its links hold on the site.
docs: $(VENV)/docs.stamp
	rm -rf build/manual build/site
	mkdir -p build/manual
	cp -R docs notebooks CITATION.cff build/manual
	cat README.md docs/site/contents.txt > build/manual/index.md
	$(BIN)/python -m sphinx --quiet --fail-on-warning --conf-dir docs/site \
		--doctree-dir build/manual/.doctrees build/manual build/site

bench: $(VENV)/bench.stamp
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/core.stamp: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/%.stamp: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
