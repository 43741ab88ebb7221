PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
LOWEST ?= build/lowest
# pip takes many minutes to find a boto3 that suits both moto and s3fs.
INSTALL = $(BIN)/uv pip install --quiet --python $(BIN)/python --editable
# uv leaves bytecode to the first import, and without it every start of Prefect takes twice as long.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test drills lowest kernels bytecode lint bench record

demo: $(VENV)/has-product
	$(BIN)/hdiv demo

# In the order that tests/conftest.py gives.
test: $(VENV)/has-test kernels
	$(BIN)/python -m pytest -n 2 --dist loadfile --no-loadscope-reorder -m "not long_drill"

drills: $(VENV)/has-test kernels
	$(BIN)/python -m pytest -n 2 --dist loadfile -m long_drill

# The tests, with the oldest version that pyproject.toml allows of each dependency. These are pinned, or the
# resolver would quietly raise some, and the test tools are fitted around them. TESTS names some of the tests.
lowest: | $(BIN)/uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(LOWEST)
	grep -oE '[a-z0-9-]+>=[0-9.]+' pyproject.toml | sed 's/>=/==/' > $(LOWEST)/floors.txt
	$(BIN)/uv pip install --quiet --python $(LOWEST)/bin/python --resolution lowest-direct \
		--constraints $(LOWEST)/floors.txt --editable '.[dask,formats,s3]'
	$(BIN)/uv pip freeze --quiet --python $(LOWEST)/bin/python --exclude-editable > $(LOWEST)/pins.txt
	$(BIN)/uv pip install --quiet --python $(LOWEST)/bin/python --constraints $(LOWEST)/pins.txt --editable '.[test]'
	NUMBA_CACHE_DIR=$(abspath $(LOWEST))/numba $(LOWEST)/bin/python -m pytest $(TESTS)

# Compiled once here, and not in each process that the tests start.
kernels: $(VENV)/has-test
	$(BIN)/python -c "from hdiv.simulate import monte_carlo; monte_carlo(['overidentified', 'wide'], reps=1, splits=1)"

# Work for the core that compiling leaves idle.
bytecode: $(VENV)/has-test
	PREFECT_HOME=$(VENV)/prefect $(BIN)/python -c "import distributed, linearmodels, matplotlib.figure, moto.s3, prefect.server.api.server, pyfixest"

# mypy and import-linter cannot follow flows/ and tasks/ to their place under hdiv, so they check a copy laid out as installed.
lint: $(VENV)/has-test
	$(BIN)/ruff check .
	rm -rf build/typed && mkdir -p build/typed && cp -R hdiv build/typed && cp -R flows tasks build/typed/hdiv
	cd build/typed && $(abspath $(BIN))/mypy --config-file ../../pyproject.toml --cache-dir ../../.mypy_cache hdiv
	cd build/typed && $(abspath $(BIN))/lint-imports ../../pyproject.toml --no-cache

bench: $(VENV)/has-bench
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.tenfold
	$(BIN)/python -m benchmarks.referee bootstrap_time
	$(BIN)/python -m benchmarks.operations
	$(BIN)/python -m benchmarks.pages

record: $(VENV)/has-bench
	$(BIN)/python -m benchmarks.calibration
	$(BIN)/python -m benchmarks.hard_designs
	$(BIN)/python -m benchmarks.dependent
	$(BIN)/python -m benchmarks.dependence_warnings
	$(BIN)/python -m benchmarks.curved
	$(BIN)/python -m benchmarks.record
	$(BIN)/python -m benchmarks.inference
	$(BIN)/python -m benchmarks.instruments
	$(BIN)/python -m benchmarks.referee
	$(BIN)/python -m benchmarks.doubleml_coverage
	$(BIN)/python -m benchmarks.curves
	$(BIN)/python -m benchmarks.audit
	$(BIN)/python -m benchmarks.pages

$(BIN)/uv:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "hdiv needs Python 3.11 or later: make PYTHON=...")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet uv

$(VENV)/has-product: pyproject.toml | $(BIN)/uv
	$(INSTALL) .
	touch $@

$(VENV)/has-%: pyproject.toml | $(BIN)/uv
	$(INSTALL) '.[$*]'
	touch $@
