PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
KERNEL := CMakeLists.txt $(wildcard batchfit/linalg/kernel/*)

.PHONY: install demo test lint sanitize bench basin-study

install: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml $(KERNEL)
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[test]"
	touch $@

demo: install
	mkdir -p out
	$(BIN)/batchfit basin lorenz96 --guesses 4 --plot out/demo.png

test: install
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadfile

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The kernel's tests under AddressSanitizer. Needs Linux, GCC and CMake.
sanitize: install
	cmake -S . -B build/sanitize -DBATCHFIT_SANITIZE=ON -DPython_EXECUTABLE=$(abspath $(BIN)/python)
	cmake --build build/sanitize --parallel 2
	BATCHFIT_KERNEL=$(abspath build/sanitize/libbatchfit_kernel.so) ASAN_OPTIONS=detect_leaks=0 \
	LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
	$(BIN)/python -m pytest -q -s tests/linalg/test_steps.py tests/linalg/test_tapes.py -k kernel

bench: install
	$(BIN)/python -m pip install --quiet --editable ".[bench]"
	$(BIN)/python experiments/benchmarks/peers.py

# All 135,000 problems. If it is interrupted, the same command resumes it.
basin-study: install
	mkdir -p out
	$(BIN)/batchfit basin lorenz96 --guesses 500 --checkpoint out/basin-study --plot out/basin-study.png
	$(BIN)/python experiments/basin/tables.py out/basin-study
