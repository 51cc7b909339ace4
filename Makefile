PYTHON ?= python3
# The tests start many interpreters, which import slowly without bytecode.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test notebooks benchmarks gpu lint

demo: .venv/installed
	.venv/bin/mdd-dask demo

test: .venv-test/installed
	.venv-test/bin/pytest -n 2 --dist loadfile --no-loadscope-reorder

notebooks: .venv-test/installed
	.venv-test/bin/pytest -n 2 -m notebook tests/test_notebooks.py

benchmarks: .venv-test/installed
	.venv-test/bin/pytest -n 2 -m benchmark tests/test_workflows.py tests/test_manual.py

# This installs nothing. PYTHON needs the package's dependencies, CuPy and pytest.
gpu:
	$(PYTHON) -c "from mdd_dask.backend import linalg; linalg.backend('gpu')"
	$(PYTHON) -m pytest -q -m gpu
	PYTHONPATH=$(CURDIR):$$PYTHONPATH $(PYTHON) workflows/benchmark.py gpu

lint: .venv-test/installed
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	.venv/bin/pip install --quiet -e .
	touch $@

# Compiling every module of every dependency would take longer than all the rest of the install.
.venv-test/installed: pyproject.toml
	$(PYTHON) -m venv .venv-test
	.venv-test/bin/pip install --quiet --no-compile -e ".[test,lint]"
	touch $@
