PYTHON ?= python3
OLDEST_PYTHON ?= python3.10
CORE_TESTS = tests/gridder tests/datamodels tests/deconvolution tests/imaging tests/plotting tests/io tests/cli tests/plugin -k "not other_methods"

.PHONY: demo reference test test-oldest test-install

demo: .venv/installed
	.venv/bin/rascil-hvox demo --overwrite

reference: .venv/installed
	.venv/bin/python tests/reference_page.py

test: .venv/tools
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/pytest --numprocesses 2

# The core tests beside the libraries that RASCIL 1.x pins.
test-oldest: .venv-oldest/installed
	.venv-oldest/bin/pytest --numprocesses 2 $(CORE_TESTS)

# The demo from a wheel and from the last commit, each in a new venv outside the checkout.
test-install:
	set -e; work=$$(mktemp -d); trap 'rm -rf "$$work"' EXIT; cd "$$work"; \
	$(PYTHON) -m venv wheel; $(PYTHON) -m venv git; \
	wheel/bin/pip wheel --quiet --no-deps "git+file://$(CURDIR)"; \
	wheel/bin/pip install --quiet ./rascil_hvox-*.whl; wheel/bin/rascil-hvox demo --quiet --out from-wheel; \
	git/bin/pip install --quiet "git+file://$(CURDIR)"; git/bin/rascil-hvox demo --quiet --out from-git

.venv/installed: pyproject.toml
	$(PYTHON) -c 'import sys; sys.exit("Python 3.10 or later is needed: run make PYTHON=..." if sys.version_info < (3, 10) else 0)'
	$(PYTHON) -m venv .venv
	.venv/bin/python -m pip install --quiet --editable .
	touch $@

.venv/tools: .venv/installed
	.venv/bin/python -m pip install --quiet --editable '.[test,lint]'
	# pyuvdata is a reference for files and beams. Its own requirements would hold Numba back.
	.venv/bin/python -m pip install --quiet --no-deps pyuvdata==3.2.8
	.venv/bin/python -m pip install --quiet docstring-parser setuptools-scm
	touch $@

.venv-oldest/installed: pyproject.toml .ci/oldest.txt
	$(OLDEST_PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/python -m pip install --quiet --constraint .ci/oldest.txt --editable '.[test]'
	touch $@
