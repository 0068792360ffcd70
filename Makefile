PYTHON ?= python3
BIN := .venv/bin
# Tests and benchmarks start many processes, each of which would otherwise compile the source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo quick test lint docs bench

demo: .venv/base
	$(BIN)/planktide demo --overwrite

# A minute or two, through every room of the code. Mark a test `quick` if it is, and compiles no further model.
quick: .venv/dev
	$(BIN)/pytest -n auto --dist worksteal -m quick

test: .venv/dev
	$(BIN)/pytest -n auto --dist worksteal

# mypy and the import rules need the package under its own name, which an editable install hides from them.
lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build/tree && mkdir -p build/tree
	cp -R pipeline build/tree/planktide && cp -R models grids build/tree/planktide/
	cd build/tree && ../../$(BIN)/mypy --config-file ../../pyproject.toml -p planktide
	cd build/tree && ../../$(BIN)/lint-imports --no-cache ../../pyproject.toml

# Remakes the generated reference pages, and builds the site. A broken link fails it.
docs: .venv/docs
	$(BIN)/python docs/generate.py
	$(BIN)/mkdocs build --strict

# RASTER, if given, is a global chlorophyll file to measure beside the synthetic ones. With CURRENTS and SOURCES too,
# the coupled seas off Morocco and round the globe are the real ones.
# GULF names the five files that benchmarks/targets.py takes, and BAY a bay's chlorophyll and its loads.
# ESTUARY is the folder of monitoring series that benchmarks/compliance.py and measures.py take.
bench: .venv/bench
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/against_release.py $(RASTER) $(CURRENTS) $(SOURCES)
	$(BIN)/python benchmarks/scale.py $(RASTER)
	$(BIN)/python benchmarks/observed.py
	$(BIN)/python benchmarks/tables.py
	$(BIN)/python benchmarks/random_seas.py
	$(BIN)/python benchmarks/random_targets.py
	$(BIN)/python benchmarks/targets.py $(GULF)
	$(BIN)/python benchmarks/compliance.py $(ESTUARY)
	$(BIN)/python benchmarks/measures.py $(ESTUARY)
	$(BIN)/python benchmarks/fits.py
	$(BIN)/python benchmarks/random_fits.py
	$(BIN)/python benchmarks/risks.py
	$(BIN)/python benchmarks/coupled.py $(if $(SOURCES),$(RASTER) $(CURRENTS) $(SOURCES))
	$(BIN)/python benchmarks/tiles.py $(if $(SOURCES),$(RASTER) $(CURRENTS) $(SOURCES))

# --prefer-binary: the newest netCDF4, rasterio and numba have no wheel for some Macs, where an older one serves.
$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/base: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --prefer-binary --editable .
	touch $@

# --no-compile: few of the modules are ever imported, and Python compiles those.
.venv/dev .venv/docs .venv/bench: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --prefer-binary --no-compile --editable ".[$(@F)]"
	touch $@
