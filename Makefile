PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# A Python that gets the newest JAX, and its own environment.
NEWEST_PYTHON ?= python3.13
NEWEST := $(VENV)-newest
# NVIDIA's compilers, over the packages of $(VENV).
GPU := $(VENV)-gpu
KERNEL := CMakeLists.txt $(wildcard batchfit/tapes/kernel/*)
# Tests spend their time compiling, and hardly any solving.
UNOPTIMISED := XLA_FLAGS=--xla_backend_optimization_level=0
PYTEST := -m pytest -q -n auto --maxprocesses 4

.PHONY: install demo test test-slow test-long test-gpu gpu-check gpu-rehearsal install-newest test-newest hostile dist lint docs sanitize bench basin-study

install: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml $(KERNEL)
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[test]"
	$(BIN)/python -m compileall -q batchfit
	touch $@

demo: install
	mkdir -p out
	$(BIN)/batchfit basin lorenz96 --guesses 4 --plot out/demo.png

test: install
	$(UNOPTIMISED) $(BIN)/python $(PYTEST) --dist loadfile

# Each objective against what the releases stored, and the real measurements against their references.
test-slow: install
	$(BIN)/python $(PYTEST) -m slow

# What only a long run can show: counts of coverage, large fields, hard searches, killed processes.
test-long: $(GPU)/.installed
	$(BIN)/python $(PYTEST) -m "long and not gpu"
	JAX_PLATFORMS=cpu $(GPU)/bin/python $(PYTEST) -m "long and gpu" tests/gpu

# All that can be checked of the GPU path without a GPU: see docs/gpu.md. Needs Linux and GCC.
test-gpu: $(GPU)/.installed
	JAX_PLATFORMS=cpu $(UNOPTIMISED) $(GPU)/bin/python $(PYTEST) -m "gpu and not long" tests/gpu

SITE := -c 'import site; print(site.getsitepackages()[0])'
$(GPU)/.installed: $(VENV)/.installed
	$(PYTHON) -m venv --without-pip $(GPU)
	echo "import site; site.addsitedir('$$($(BIN)/python $(SITE))')" > "$$($(GPU)/bin/python $(SITE))/main.pth"
	$(GPU)/bin/python -m pip install --quiet "batchfit[cuda-compile]"
	touch $@

# Everything on a real GPU, and the same parts small without one: see docs/gpu.md. They install the
# checkout beside what $(PYTHON) has, with no network.
REPORT ?= out/gpu-check
CHECKED := build/gpu-check
GPU_CHECK = PYTHONPATH="$(abspath $(CHECKED))$${PYTHONPATH:+:$$PYTHONPATH}" $(PYTHON) experiments/gpu_check/run.py \
	--report "$(REPORT)" --only "$(ONLY)" --fault "$(FAULT)"

gpu-check: $(CHECKED)/.installed
	$(GPU_CHECK)

gpu-rehearsal: $(CHECKED)/.installed
	JAX_PLATFORMS=cpu $(GPU_CHECK) --rehearsal

$(CHECKED)/.installed: pyproject.toml $(KERNEL) $(shell find batchfit -name '*.py' -o -name '*.cuh')
	rm -rf $(CHECKED)
	$(PYTHON) -m pip install --quiet --no-index --no-deps --no-build-isolation \
	--config-settings build-dir=$(CHECKED)-kernel --target $(CHECKED) .
	touch $@

# One hostile problem of each kind. experiments/hostile/run.py takes any number.
hostile: install
	printf '2016 9\n2025 9\n' | xargs -P 2 -L 1 $(BIN)/python experiments/hostile/run.py

# The other end of the supported range: the wheel, with no compiler, beside the newest JAX.
install-newest: dist
	$(NEWEST_PYTHON) -m venv $(NEWEST)
	$(NEWEST)/bin/python -m pip uninstall --quiet --yes batchfit
	CXX=false $(NEWEST)/bin/python -m pip install --quiet --upgrade jax "$$(echo dist/*.whl)[test]"
	$(NEWEST)/bin/batchfit doctor

test-newest: install-newest
	BATCHFIT_OTHER_PYTHON=$(abspath $(BIN)/python) $(UNOPTIMISED) \
	$(NEWEST)/bin/python $(PYTEST) --dist loadfile -m "not slow and not gpu" $(NEWEST_TESTS)

NEWEST_TESTS ?= tests/linalg/test_jax_functions.py tests/linalg/test_tapes.py tests/ensemble \
	tests/models/test_switches.py tests/tasks/test_check.py::test_fit_many_names_the_records_that_fail \
	tests/test_compiling.py tests/test_keys.py \
	tests/test_cache.py::test_a_new_process_traces_no_program_unless_the_model_is_edited \
	tests/test_cache.py::test_a_forked_child_works_until_jax_has_started_and_is_then_refused \
	tests/test_other_python.py tests/test_releases.py \
	tests/tasks/test_resuming.py tests/tasks/test_identify.py tests/cli/test_doctor.py \
	tests/gpu/test_placement.py

# A source archive, and from it a wheel for every Python. It fails if the wheel lacks the kernel.
dist: install
	$(BIN)/python -m pip install --quiet auditwheel build patchelf
	rm -rf dist
	$(BIN)/python -m build --outdir dist . >/dev/null
	$(BIN)/python -m zipfile --list dist/*.whl | grep libbatchfit_kernel
	if [ "$$(uname)" = Linux ]; then \
	  PATH="$(abspath $(BIN)):$$PATH" auditwheel repair --wheel-dir dist dist/*.whl && rm dist/*-linux_*.whl; \
	fi

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The manual and the reference as a site, in build/site. The manual's examples are run.
docs: install
	$(BIN)/python -c 'import tomllib; extras = tomllib.load(open("pyproject.toml", "rb"))["project"]["optional-dependencies"]; print(*extras["docs"], sep="\n")' \
	| $(BIN)/python -m pip install --quiet --requirement /dev/stdin
	$(BIN)/python -m mkdocs build --strict
	$(UNOPTIMISED) $(BIN)/python $(PYTEST) -m docs tests/test_docs.py

# The kernel's tests under AddressSanitizer. Needs Linux, GCC and CMake.
sanitize: install
	cmake -S . -B build/sanitize -DBATCHFIT_SANITIZE=ON -DPython_EXECUTABLE=$(abspath $(BIN)/python)
	cmake --build build/sanitize --parallel 2
	BATCHFIT_KERNEL=$(abspath build/sanitize/libbatchfit_kernel.so) ASAN_OPTIONS=detect_leaks=0 \
	LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
	$(BIN)/python -m pytest -q -s tests/linalg/test_steps.py tests/linalg/test_tapes.py \
	tests/linalg/test_walks.py -k kernel

# The headline ratios. It writes their table into docs/performance.md.
bench: install
	$(BIN)/python -m pip install --quiet --editable ".[bench]"
	$(BIN)/python experiments/headlines/run.py
	$(BIN)/python experiments/uncertainty/race.py

# All 135,000 problems. If it is interrupted, the same command resumes it.
basin-study: install
	mkdir -p out
	$(BIN)/batchfit basin lorenz96 --guesses 500 --checkpoint out/basin-study --plot out/basin-study.png
	$(BIN)/python experiments/basin/tables.py out/basin-study
