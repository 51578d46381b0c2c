PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
OLDEST ?= .venv-oldest

.PHONY: demo test test-quick test-gpu gpu-report test-oldest lint docs paper bench

demo: $(VENV)/.with-all
	$(BIN)/torch-mt demo

# glibc then keeps freed memory, and the tests spend less time on page faults.
test test-quick test-oldest: export GLIBC_TUNABLES = glibc.malloc.mmap_threshold=33554432:glibc.malloc.top_pad=67108864

test: $(VENV)/.with-test
	$(BIN)/python -m compileall -q torch_mt  # once, for the many processes that the tests start
	$(BIN)/pytest --numprocesses 2

# A subset that reaches every folder.
test-quick: $(VENV)/.with-test
	$(BIN)/pytest --numprocesses 2 -m quick

# Those that `make test` skips without a GPU.
test-gpu: $(VENV)/.with-test
	$(BIN)/python -c "import sys, torch; sys.exit(0 if torch.cuda.is_available() else 'torch finds no CUDA GPU')"
	$(BIN)/pytest tests/inference/test_gpu.py

# With whichever Python is given, as it installs nothing. The table and the logs go into OUT.
DEVICE ?= cuda
OUT ?= out
gpu-report:
	$(PYTHON) -m scripts.gpu_report --device $(DEVICE) --out "$(OUT)"

# The tests with every dependency at the lowest version that pyproject.toml allows.
test-oldest: $(OLDEST)/.installed
	$(OLDEST)/bin/pytest --numprocesses 2

lint: $(VENV)/.with-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# ruff, which formats the signatures, must be on the path.
docs: $(VENV)/.with-docs
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/mkdocs build

# SIZE=quick takes about a minute. Either size goes on from where it was interrupted.
SIZE ?= full
paper: $(VENV)/.with-all
	$(BIN)/python -m scripts.paper configs/experiments/$(SIZE).toml --out out/paper-$(SIZE)

bench: $(VENV)/.with-bench
	for name in accuracy noise diffusion inverse parameters speed calls gpu scale images windows memory; do $(BIN)/python -m scripts.benchmarks.$$name || exit 1; done

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --editable ".[$*]"
	touch $@

$(OLDEST)/.installed: pyproject.toml
	$(PYTHON) -m venv $(OLDEST)
	$(PYTHON) .ci/oldest.py > $(OLDEST)/pins.txt
	$(OLDEST)/bin/python -m pip install --requirement $(OLDEST)/pins.txt --editable .
	touch $@
