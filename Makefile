PYTHON ?= python3

.PHONY: demo test lint benchmarks

# Fit a dynamic factor model to a real study that comes with dynsem.
demo: .venv-demo/ready
	.venv-demo/bin/dynsem fit examples/traits.txt dynsem/datasets/big_five.csv --time day --group subject \
	  --group-equal loadings dynamics residuals lv.variances

test: .venv/ready
	@# Compile the kernels once, and not in each worker.
	.venv/bin/python -m dynsem fit "flow ~ flow[-1]" dynsem/datasets/nile.csv > /dev/null
	.venv/bin/python -m pytest -q -n auto --maxprocesses 4

lint: .venv/ready
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports

benchmarks: .venv/ready
	.venv/bin/python benchmarks/run.py

.venv-demo/ready: pyproject.toml
	$(PYTHON) -m venv .venv-demo
	.venv-demo/bin/python -m pip install -q -e .
	touch $@

.venv/ready: pyproject.toml
	$(PYTHON) -m venv .venv
	.venv/bin/python -m pip install -q -e ".[dev]"
	touch $@
