PYTHON ?= python3

.PHONY: demo docs test lint test-newest-jax test-catalyst benchmarks

demo: .venv-demo/ready
	.venv-demo/bin/python demos/vqe.py

docs: .venv/ready
	.venv/bin/sphinx-build -q -W --keep-going docs build/docs

# Each worker keeps to one thread, or they fight over the cores.
test: .venv/ready
	OMP_NUM_THREADS=1 .venv/bin/python -m pytest -n 2 -q

lint: .venv/ready
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

# Runs outside the checkout, so it also checks the installed wheel.
test-newest-jax:
	$(PYTHON) -m venv .venv-jax
	.venv-jax/bin/pip install -q --upgrade . jax
	cd .venv-jax && bin/python ../.ci/newest_jax.py

test-catalyst:
	$(PYTHON) -m venv .venv-catalyst
	.venv-catalyst/bin/pip install -q . "pennylane-catalyst>=0.15,<0.16"
	cd .venv-catalyst && bin/python ../.ci/catalyst_recipe.py

benchmarks: .venv/ready
	OMP_NUM_THREADS=1 .venv/bin/python -m benchmarks

.venv-demo/ready: pyproject.toml
	$(PYTHON) -m venv .venv-demo
	.venv-demo/bin/pip install -q -e ".[plot]"
	touch $@

.venv/ready: pyproject.toml
	$(PYTHON) -m venv .venv
	.venv/bin/pip install -q torch==2.13.0 -e ".[test]"
	touch $@
