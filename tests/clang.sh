#!/bin/sh
# Builds the core with Clang, and runs the tests of the kernels and their threads on it. The build includes
# the kernels of AVX-512 with their 64-byte vectors, in a form that AVX2 can run.
# Usage: tests/clang.sh [PYTHON], where PYTHON has the dependencies of phaseless, pytest and hypothesis.
set -eu
python=$(realpath --no-symlinks "$(command -v "${1:-python3}")")
cd "$(dirname "$0")/.."
target=$(mktemp -d)
trap 'rm -rf "$target"' EXIT

export PHASELESS_REQUIRE_NATIVE=1 CXX=clang++
"$python" -m pip install --quiet --no-deps --target "$target" \
  --config-settings "cmake.define.PHASELESS_KERNELS=avx2;wide" .

export PYTHONPATH="$target"
"$python" - <<'PYTHON'
import phaseless
facts = phaseless.info()
assert "Clang" in facts["compiler"] and facts["openmp"], facts
assert facts["machine"] != "Linux x86_64" or "wide" in facts["available_instruction_sets"], facts
PYTHON
"$python" -m pytest -q -m "" -k "not numba" tests/backends/test_kernels.py tests/backends/test_core.py \
  tests/backends/test_frames.py tests/backends/test_shifts.py tests/backends/test_team.py
