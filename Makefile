# Each target makes its own virtual environment, with the versions in constraints.txt.
PYTHON ?= python3
INSTALL = pip install --quiet --constraint constraints.txt --editable

QUICK = tests/test_api.py tests/test_pandas.py tests/test_architecture.py tests/engine tests/filtering tests/models tests/state tests/wire

LOWEST = tests/test_api.py tests/test_help.py tests/wire/test_decoding.py tests/wire/test_formats.py tests/wire/test_confluent.py \
	tests/kafka/test_sinks.py

.PHONY: demo test quick bounds image-python lowest kernels lint bench clean

demo: .venv-demo/ready  ## Kafka, simulated sensors and the daemon. ARGS="--seconds 30" stops by itself
	@.venv-demo/bin/streamfilter demo $(ARGS)

test: .venv-test/ready kernels  ## Every test. ARGS goes to pytest
	PATH="$(CURDIR)/.venv-test/bin:$$PATH" pytest -n 3 --dist loadfile --no-loadscope-reorder $(ARGS)

quick: .venv-test/ready kernels  ## The filter, the engine, the formats and the state, with no broker
	PATH="$(CURDIR)/.venv-test/bin:$$PATH" pytest -n 2 --dist loadfile -m "not broker" $(QUICK) $(ARGS)

bounds: .venv-test/ready  ## The filter and the engine, with every index checked
	NUMBA_BOUNDSCHECK=1 NUMBA_CACHE_DIR=.venv-test/bounds .venv-test/bin/pytest tests/filtering tests/engine $(ARGS)

image-python: .venv-image/ready  ## The quick tests and TLS on the image's Python. Give its path as PYTHON
	PATH="$(CURDIR)/.venv-image/bin:$$PATH" pytest $(QUICK) tests/kafka/test_security.py $(ARGS)

lowest: .venv-lowest/ready  ## A few tests on the oldest version of each dependency that pyproject.toml allows
	NUMBA_CACHE_DIR="$(CURDIR)/.venv-lowest/kernels" .venv-lowest/bin/pytest $(LOWEST) $(ARGS)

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

.venv-image/ready: .venv-image/product
	@.venv-image/bin/python -V | grep -F "$$(sed -n 's/^FROM python:\(.*\)-slim$$/\1/p' deploy/Dockerfile)." \
		|| { echo "remove .venv-image, and set PYTHON to the version in deploy/Dockerfile"; exit 1; }
	.venv-image/bin/$(INSTALL) ".[test]"
	@touch $@

.venv-lowest/ready: pyproject.toml
	$(PYTHON) -m venv --clear .venv-lowest
	grep -oE '"[a-z0-9-]+>=[0-9.]+' pyproject.toml | sed 's/"//; s/>=/==/' > .venv-lowest/pins.txt
	.venv-lowest/bin/pip install --quiet --constraint .venv-lowest/pins.txt --editable ".[avro,parquet,plot,protobuf]" \
		confluent-kafka hypothesis pandas pytest pytest-timeout
	@touch $@

.venv-%/ready: .venv-%/product
	.venv-$*/bin/$(INSTALL) ".[$*]"
	@touch $@
