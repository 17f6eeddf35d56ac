#!/usr/bin/env bash
# Cross-compile the kernel for 64-bit Arm, and run its tests with Arm's Python and JAX under qemu.
# Needs Debian 12 with qemu-user and g++-aarch64-linux-gnu, and `make install`. It changes nothing
# outside build/aarch64.
set -euo pipefail
cd "$(dirname "$0")/.."
work=$PWD/build/aarch64 python=$PWD/.venv/bin/python
mkdir -p "$work"/{lists/partial,cache/archives/partial,root}

cmake -S . -B "$work/kernel" -DCMAKE_BUILD_TYPE=Release -DPython_EXECUTABLE="$python" \
  -DCMAKE_SYSTEM_NAME=Linux -DCMAKE_SYSTEM_PROCESSOR=aarch64 \
  -DCMAKE_CXX_COMPILER=aarch64-linux-gnu-g++
cmake --build "$work/kernel"

touch "$work/status"
apt=(apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o Debug::NoLocking=1
  -o Dir::State::Lists="$work/lists" -o Dir::State::status="$work/status" -o Dir::Cache="$work/cache")
"${apt[@]}" update
"${apt[@]}" install --download-only --no-install-recommends python3.11 libstdc++6
for package in "$work"/cache/archives/*.deb; do dpkg --extract "$package" "$work/root"; done
"$python" -m pip install --quiet --upgrade --target "$work/packages" --only-binary :all: \
  --python-version 3.11 --platform manylinux_2_28_aarch64 --platform manylinux_2_27_aarch64 \
  --platform manylinux2014_aarch64 jax jaxtyping pytest

BATCHFIT_KERNEL=$work/kernel/libbatchfit_kernel.so PYTHONPATH=$work/packages \
  qemu-aarch64 -cpu cortex-a72 -L "$work/root" "$work/root/usr/bin/python3.11" -m pytest -q \
  tests/linalg/test_steps.py tests/linalg/test_tapes.py \
  -k "(dense_solve and baseline) or apart_like_numpy or nan_and_infinity or random_programs"
