PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
KERNEL := subsampled_ols/design/_kernel.abi3.so
BUILD_KERNEL := $(BIN)/python setup.py -q build_ext --inplace --force --build-lib build/kernel

.PHONY: demo kernel test sanitize docs vignettes calibration benchmarks

demo: $(VENV)/.run
	@mkdir -p build
	@$(BIN)/python -c "from subsampled_ols.datasets import make_flights; \
		make_flights(1_000_000, rng=0).to_parquet('build/simulated_flights.parquet')"
	$(BIN)/smols "delay ~ taxi_in + dep_delay" build/simulated_flights.parquet --method ICNLEV --seed 1

kernel: $(KERNEL)

test: $(VENV)/.dev $(KERNEL)
	! command -v $(CC) >/dev/null || SMOLS_KERNEL=native $(BIN)/python -c \
		"import subsampled_ols; subsampled_ols.kernel()"
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2
	OPENBLAS_NUM_THREADS=1 SMOLS_KERNEL=numpy $(BIN)/pytest -q -n 2 \
		tests/design/test_submatrix.py tests/fitting tests/release tests/inference/test_cluster_sums.py \
		tests/inference/test_few_clusters.py tests/models/test_absorbed_glm.py tests/models/test_instruments.py

# For GCC on Linux. The slow build is removed afterwards, so the next target builds the usual one.
sanitize: $(VENV)/.dev
	rm -f $(KERNEL)
	CFLAGS="-g -fno-wrapv -fsanitize=address,undefined -fno-sanitize-recover=all" $(BUILD_KERNEL)
	LD_PRELOAD="$$($(CC) -print-file-name=libasan.so) $$($(CC) -print-file-name=libstdc++.so)" \
		ASAN_OPTIONS=detect_leaks=0 PYTHONMALLOC=malloc SMOLS_KERNEL=native \
		$(BIN)/pytest -q --capture=sys tests/design tests/sources/test_hashing.py; \
		status=$$?; rm -f subsampled_ols/*/*.so; exit $$status

docs: $(VENV)/.dev
	$(BIN)/sphinx-build -q -E -W --keep-going -c docs -d build/doctrees . build/site
	@echo "Open build/site/index.html"

vignettes: $(VENV)/.dev
	$(BIN)/python vignettes/build.py

calibration: $(VENV)/.peers
	$(BIN)/python benchmarks/calibration.py --write
	$(BIN)/python benchmarks/honesty.py --write
	$(BIN)/python benchmarks/efficiency.py --write
	$(BIN)/python benchmarks/estimators.py --write
	$(BIN)/python benchmarks/labelling.py --write
	$(BIN)/python benchmarks/standard_errors.py --write
	$(BIN)/python benchmarks/sizes.py --write
	$(BIN)/python benchmarks/segments.py --write
	$(BIN)/python benchmarks/several.py coverage labels placebo --write
	$(BIN)/python benchmarks/studies.py --write
	$(BIN)/python benchmarks/panels.py --write
	$(BIN)/python benchmarks/figures.py

benchmarks: $(VENV)/.peers $(KERNEL)
	$(BIN)/python benchmarks/speed.py --write
	$(BIN)/python benchmarks/scaling.py --write
	$(BIN)/python benchmarks/absorbed.py --write
	$(BIN)/python benchmarks/refining.py --write
	$(BIN)/python benchmarks/several.py speed --write
	$(BIN)/python benchmarks/situations.py --write
	$(BIN)/python benchmarks/segments.py --speed --write

# The old one goes first, because a build that fails is no error.
$(KERNEL): setup.py $(wildcard subsampled_ols/*/c/*) | $(VENV)/.dev
	rm -f $@
	$(BUILD_KERNEL)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	@touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[dev]"
	@touch $@ $(VENV)/.run

$(VENV)/.peers: benchmarks/requirements.txt $(VENV)/.run
	$(BIN)/python -m pip install -q -r $<
	@touch $@
