#!/bin/sh
# Runs the kernel tests under AddressSanitizer and UndefinedBehaviorSanitizer (Linux, GCC).
# Usage: tests/sanitize.sh [PYTHON], where PYTHON has the dependencies of phaseless, pytest and hypothesis.
set -eu
python=$(realpath --no-symlinks "$(command -v "${1:-python3}")")
cd "$(dirname "$0")/.."
target=$(mktemp -d)
trap 'rm -rf "$target"' EXIT

export PHASELESS_REQUIRE_NATIVE=1 CXX="${CXX:-g++}"
# Only the kernels that this processor can run.
kernels=avx2
if grep -qw avx512f /proc/cpuinfo; then kernels="avx2;avx512"; fi
"$python" -m pip install --quiet --no-deps --target "$target" \
  --config-settings "cmake.define.PHASELESS_KERNELS=$kernels" \
  --config-settings cmake.define.PHASELESS_SANITIZE=ON --config-settings install.strip=false .

export PYTHONPATH="$target" PYTHONMALLOC=malloc
export ASAN_OPTIONS=detect_leaks=0 # Python itself leaves memory behind
export UBSAN_OPTIONS=print_stacktrace=1
# Python was built without either library, and the sanitizer must see C++ exceptions from the start.
libraries="$("$CXX" -print-file-name=libasan.so) $("$CXX" -print-file-name=libstdc++.so)"

core=$(LD_PRELOAD="$libraries" "$python" -c "from phaseless import _core; print(_core.__file__)")
for mark in __asan_report __ubsan_handle; do
  grep -q "$mark" "$core" || { echo "$core was built without the sanitizers" >&2; exit 1; }
done
# A report goes straight to standard error, which pytest must therefore leave alone.
LD_PRELOAD="$libraries" "$python" -m pytest -q --capture=sys -m "" -k "not numba" \
  tests/backends/test_kernels.py tests/backends/test_core.py tests/backends/test_frames.py
