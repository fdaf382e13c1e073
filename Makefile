# Each target sets up its virtual environment, with the extra in its name or those listed below.
PYTHON ?= python3

.PHONY: demo test test-newer test-oldest lint docs gallery bench clean
.PRECIOUS: .venv-%/installed

demo: .venv-plot/installed
	.venv-plot/bin/python examples/anthropometry.py

# The tests of one file stay on one worker, which builds their fixtures and cluster once.
test: .venv-test/installed
	.venv-test/bin/python -m pytest -n 2 --dist loadfile

# A newer Python gets newer releases of xarray and zarr, which treat files and graphs differently.
NEWER_PYTHON ?= python3.13
test-newer: .venv-newer/installed
	.venv-newer/bin/python -m pytest tests/archive tests/engine

# The lowest versions that pyproject.toml allows.
test-oldest: .venv-oldest/installed
	.venv-oldest/bin/python -m pytest tests/archive tests/engine \
		tests/test_examples.py::test_the_readme_runs_and_the_format_page_reads_its_archive

lint: .venv-tools/installed
	.venv-tools/bin/ruff check .
	.venv-tools/bin/ruff format --check .
	.venv-tools/bin/mypy
	mkdir -p build
	.venv-tools/bin/python .ci/typed_readme.py > build/readme.py
	.venv-tools/bin/mypy build/readme.py

# This also runs the notebooks.
docs: .venv-tools/installed
	.venv-tools/bin/sphinx-build -W --keep-going -E docs build/html

gallery: docs
	.venv-tools/bin/python docs/gallery.py

BENCHMARKS ?= speed parallel memory accuracy questions stress stacks inference dependent tails regression censored three bias_adjustment release
bench: .venv-bench/installed
	for name in $(BENCHMARKS); do .venv-bench/bin/python benchmarks/$$name.py || exit; done

clean:
	rm -rf .venv-* build output docs/generated

EXTRA = $*
.venv-tools/installed: EXTRA = lint,docs
.venv-newer/installed: EXTRA = test
.venv-newer/installed: override PYTHON = $(NEWER_PYTHON)

.venv-%/installed: pyproject.toml
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install --quiet --no-compile --editable ".[$(EXTRA)]"
	touch $@

# Wheels only, so that a newer Python gets the lowest versions that were built for it.
.venv-oldest/installed: pyproject.toml
	$(PYTHON) -m venv --clear .venv-oldest
	.venv-oldest/bin/python -m pip install --quiet uv
	.venv-oldest/bin/python -m uv pip install --quiet --resolution lowest-direct \
		--only-binary :all: --no-binary xbayes --editable ".[test]"
	touch $@
