PYTHON ?= python3
OLDEST_PYTHON ?= python3.10
CORE_TESTS = tests/gridder tests/imaging tests/files tests/cli tests/plugin -k "not other_methods"

.PHONY: demo test test-oldest

demo: .venv/installed
	.venv/bin/rascil-hvox demo --overwrite

test: .venv/tools
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/pytest

# The core tests beside the libraries that RASCIL 1.x pins.
test-oldest: .venv-oldest/installed
	.venv-oldest/bin/pytest $(CORE_TESTS)

.venv/installed: pyproject.toml
	$(PYTHON) -c 'import sys; sys.exit("Python 3.10 or later is needed: run make PYTHON=..." if sys.version_info < (3, 10) else 0)'
	$(PYTHON) -m venv .venv
	.venv/bin/python -m pip install --quiet --editable .
	touch $@

.venv/tools: .venv/installed
	.venv/bin/python -m pip install --quiet --editable '.[test,lint]'
	touch $@

.venv-oldest/installed: pyproject.toml .ci/oldest.txt
	$(OLDEST_PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/python -m pip install --quiet --constraint .ci/oldest.txt --editable '.[test]'
	touch $@
