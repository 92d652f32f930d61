# Each target makes its own virtual environment, with the versions in constraints.txt.
PYTHON ?= python3
INSTALL = pip install --quiet --constraint constraints.txt --editable

QUICK = tests/test_api.py tests/test_pandas.py tests/test_architecture.py tests/engine tests/filtering tests/models tests/state tests/wire

.PHONY: demo test quick kernels lint bench clean

demo: .venv-demo/ready  ## Kafka, simulated sensors and the daemon. ARGS="--seconds 30" stops by itself
	@.venv-demo/bin/streamfilter demo $(ARGS)

test: .venv-test/ready kernels  ## Every test. ARGS goes to pytest
	PATH="$(CURDIR)/.venv-test/bin:$$PATH" pytest -n 3 --dist loadfile --no-loadscope-reorder $(ARGS)

quick: .venv-test/ready kernels  ## The filter, the engine, the formats and the state, with no broker
	PATH="$(CURDIR)/.venv-test/bin:$$PATH" pytest -n 2 --dist loadfile -m "not broker" $(QUICK) $(ARGS)

kernels: .venv-test/product
	.venv-test/bin/python -m streamfilter.cli.precompile

lint: .venv-test/ready
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy

bench: .venv-bench/ready  ## streamfilter beside its peers. ARGS names single measures
	.venv-bench/bin/python -m benchmarks $(ARGS)

clean:
	rm -rf .venv-* .hypothesis .mypy_cache .pytest_cache .ruff_cache

.PRECIOUS: .venv-%/product .venv-%/ready
.venv-%/product: pyproject.toml constraints.txt
	@$(PYTHON) -c "import sys; sys.version_info >= (3, 11) or sys.exit('streamfilter needs Python 3.11 or later; set PYTHON')"
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/$(INSTALL) .
	@touch $@

.venv-%/ready: .venv-%/product
	.venv-$*/bin/$(INSTALL) ".[$*]"
	@touch $@
