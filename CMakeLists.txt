cmake_minimum_required(VERSION 3.20...4.0)
project(phaseless LANGUAGES CXX)

option(PHASELESS_SANITIZE "Build with AddressSanitizer and UndefinedBehaviorSanitizer" OFF)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)

include(CheckCXXSourceCompiles)
find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)
find_package(pybind11 CONFIG REQUIRED)
find_package(Threads REQUIRED)
find_package(OpenMP COMPONENTS CXX)

add_compile_options(-Wall -Wextra)
if(PHASELESS_SANITIZE)
  add_compile_options(-O0 -g1 -fsanitize=address,undefined -fno-sanitize-recover=all)
  add_link_options(-fsanitize=address,undefined)
endif()

function(check_builds result flags source)
  list(JOIN flags " " CMAKE_REQUIRED_FLAGS)
  check_cxx_source_compiles("${source}" ${result})
endfunction()

check_builds(HAS_OPENMP_SIMD -fopenmp-simd "int main() {}")

add_library(common OBJECT cpp/dispatch.cpp cpp/gather.cpp cpp/pool.cpp)
target_link_libraries(common PUBLIC Threads::Threads)
if(OpenMP_CXX_FOUND)
  # The threads are the core's own, but obey OpenMP's settings and so threadpoolctl.
  target_link_libraries(common PUBLIC OpenMP::OpenMP_CXX)
else()
  target_compile_options(common PRIVATE
    $<IF:$<BOOL:${HAS_OPENMP_SIMD}>,-fopenmp-simd,-Wno-unknown-pragmas>)
endif()

# Not pybind11_add_module: its link-time optimisation could mix the instruction sets.
Python_add_library(_core MODULE WITH_SOABI cpp/bindings.cpp cpp/frames_bindings.cpp)
# In one unit, since each would spend most of its time on reading pybind11.
set_target_properties(_core PROPERTIES UNITY_BUILD ON)
target_link_libraries(_core PRIVATE pybind11::headers common)
if(NOT PHASELESS_SANITIZE)
  # The bindings do no arithmetic, and these kernels are vectorised and unrolled by hand: more
  # optimisation would only double the time to compile them.
  target_compile_options(_core PRIVATE -Og)
  set_source_files_properties(cpp/gather.cpp cpp/kernels.cpp cpp/products.cpp PROPERTIES COMPILE_OPTIONS -O2)
endif()
target_compile_definitions(_core PRIVATE
  PHASELESS_COMPILER="${CMAKE_CXX_COMPILER_ID} ${CMAKE_CXX_COMPILER_VERSION}")

# One copy of the kernels, if the compiler has these flags and they define `macro`.
function(add_kernels name macro)
  check_builds(HAS_${name} "${ARGN}" "int main() { return ${macro} == 0; }")
  if(NOT HAS_${name})
    return()
  endif()
  add_library(kernels_${name} OBJECT
    cpp/products.cpp cpp/frames.cpp cpp/kernels.cpp cpp/pointwise.cpp)
  target_compile_definitions(kernels_${name} PRIVATE
    PHASELESS_ISA=${name} PHASELESS_KERNEL_SET=${name}_kernels PHASELESS_FRAME_KERNEL_SET=${name}_frames)
  # These let square roots and selects vectorise and products fuse; NaN and infinity still work.
  # Jump threading would give each branch of a loss a division of its own.
  target_compile_options(kernels_${name} PRIVATE
    ${ARGN} -fno-math-errno -fno-trapping-math -ffp-contract=fast
    $<$<CXX_COMPILER_ID:GNU>:-fno-thread-jumps>
    $<IF:$<BOOL:${HAS_OPENMP_SIMD}>,-fopenmp-simd,-Wno-unknown-pragmas>)
  target_link_libraries(_core PRIVATE kernels_${name})
  target_compile_definitions(common PRIVATE PHASELESS_HAS_${name})
endfunction()

# Interleaving the butterflies' chains of arithmetic gains a twentieth.
set_source_files_properties(cpp/frames.cpp PROPERTIES
  COMPILE_OPTIONS "$<$<CXX_COMPILER_ID:GNU>:-fschedule-insns;-fsched-pressure>")
add_kernels(baseline __cplusplus)
add_kernels(avx2 __AVX2__ -mavx2 -mfma)
add_kernels(avx512 __AVX512F__
  -mavx2 -mfma -mavx512f -mavx512dq -mavx512bw -mavx512vl -mprefer-vector-width=512)

install(TARGETS _core DESTINATION phaseless)
