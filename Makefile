# Each target makes the environment that it needs. PYTHON picks the interpreter, and so the PyMC
# line: 5.28 on Python 3.11, and 6 from 3.12 on. REQUIRE adds requirements, such as "pymc<6".
PYTHON ?= python3
VENV ?= .venv
BENCH_VENV ?= .venv-bench
ARM_VENV ?= .venv-arm
LOWEST_VENV ?= .venv-lowest
REQUIRE ?=
RUN = $(VENV)/bin/python -m
BENCH = $(BENCH_VENV)/bin/python -m
# pypomp and the current JAX need Python 3.12.
BENCH_PYTHON ?= $(shell sh .ci/find-python)

.PHONY: demo test test-arm test-lowest studies lint docs bench bench-schemes bench-ladder bench-real bench-hard paper

demo: $(VENV)/with-examples
	$(RUN) examples.nile

test: $(VENV)/with-test
	$(RUN) pytest -q -n 2

# On Debian, under emulation. TESTS picks other tests, here and in test-lowest.
test-arm: TESTS ?= tests/native tests/filtering tests/guiding/test_linear.py tests/test_formats.py
test-arm:
	PYTHON=$(PYTHON) bash .ci/make-arm-python $(ARM_VENV)
	PYTENSOR_FLAGS=cxx= $(ARM_VENV)/bin/python -m pytest -q $(TESTS)

# With every dependency at its lower bound, which needs the oldest Python that is supported.
test-lowest: TESTS ?= tests/test_formats.py tests/model/test_data.py tests/results/test_summary.py \
	tests/results/test_diagnostics.py tests/multilevel/test_checkpoint.py
test-lowest: $(LOWEST_VENV)/with-lowest
	sed -n '/^```python/,/^```/{/^```/!p;}' README.md > $(LOWEST_VENV)/readme.py
	$(LOWEST_VENV)/bin/python $(LOWEST_VENV)/readme.py
	$(LOWEST_VENV)/bin/python -m pytest -q $(TESTS)

studies: $(VENV)/with-test
	$(RUN) pytest -q -n 2 -m slow -rP

lint: $(VENV)/with-dev
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy

docs: $(VENV)/with-dev
	$(RUN) mkdocs build --strict

bench: $(BENCH_VENV)/with-bench
	$(BENCH) benchmarks.filters
	$(BENCH) benchmarks.sampling
	$(BENCH) benchmarks.scaling
	$(BENCH) benchmarks.guiding
	$(BENCH) benchmarks.panels
	$(BENCH) benchmarks.gradients
	$(BENCH) benchmarks.many_parameters
	$(BENCH) benchmarks.checking
	$(BENCH) benchmarks.updating
	$(BENCH) benchmarks.jumps

bench-schemes: $(VENV)/with-examples
	$(RUN) benchmarks.schemes

bench-ladder: $(VENV)/with-test
	$(RUN) benchmarks.ladder $(PARTS)

bench-real: $(VENV)/with-examples
	$(RUN) benchmarks.real_data

bench-hard: $(BENCH_VENV)/with-bench
	$(BENCH) benchmarks.hard $(FLAGS)

paper: $(VENV)/with-examples
	$(RUN) benchmarks.paper $(FLAGS)

$(VENV)/with-%: pyproject.toml
	test -x $(VENV)/bin/pip || $(PYTHON) -m venv $(VENV)
	$(RUN) pip install -q -e ".[$*]" $(REQUIRE)
	touch $@

$(BENCH_VENV)/with-bench: pyproject.toml
	test -x $(BENCH_VENV)/bin/pip || $(BENCH_PYTHON) -m venv $(BENCH_VENV)
	$(BENCH) pip install -q -e ".[bench]"
	touch $@

$(LOWEST_VENV)/with-lowest: pyproject.toml
	test -x $(LOWEST_VENV)/bin/pip || $(PYTHON) -m venv $(LOWEST_VENV)
	$(LOWEST_VENV)/bin/python .ci/pin_lowest.py > $(LOWEST_VENV)/pins.txt
	$(LOWEST_VENV)/bin/python -m pip install -q -e ".[test]" -r $(LOWEST_VENV)/pins.txt
	touch $@
