cmake_minimum_required(VERSION 3.20...4.0)
project(phaseless LANGUAGES CXX)

option(PHASELESS_SANITIZE "Build with AddressSanitizer and UndefinedBehaviorSanitizer" OFF)
option(PHASELESS_OPENMP "Run the threads with OpenMP, if the compiler has it" ON)
set(PHASELESS_KERNELS "avx2;avx512" CACHE STRING "The copies of the kernels beside the baseline")

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)

include(CheckCXXSourceCompiles)
find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)
find_package(pybind11 CONFIG REQUIRED)
find_package(Threads REQUIRED)
if(PHASELESS_OPENMP)
  find_package(OpenMP COMPONENTS CXX)
endif()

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

if(OpenMP_CXX_FOUND)
  # Forking is safe only with this call, which GCC has had since version 9.
  set(CMAKE_REQUIRED_LIBRARIES OpenMP::OpenMP_CXX)
  check_builds(HAS_OPENMP_PAUSE ""
    "#include <omp.h>\nint main() { return omp_pause_resource_all(omp_pause_soft); }")
  unset(CMAKE_REQUIRED_LIBRARIES)
endif()

add_library(common OBJECT cpp/dispatch.cpp cpp/gather.cpp cpp/placement.cpp cpp/process.cpp cpp/team.cpp)
target_link_libraries(common PUBLIC Threads::Threads ${CMAKE_DL_LIBS})
if(OpenMP_CXX_FOUND AND HAS_OPENMP_PAUSE)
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
  if(NOT name STREQUAL baseline AND NOT name IN_LIST PHASELESS_KERNELS)
    return()
  endif()
  check_builds(HAS_${name} "${ARGN}" "int main() { return ${macro} == 0; }")
  if(NOT HAS_${name})
    return()
  endif()
  add_library(kernels_${name} OBJECT
    cpp/products.cpp cpp/frames.cpp cpp/kernels.cpp cpp/pointwise.cpp cpp/variation.cpp)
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
# For tests on processors without AVX-512: its 64-byte vectors, in AVX2's instructions.
add_kernels(wide __AVX2__ -mavx2 -mfma -DPHASELESS_WIDE -Wno-psabi)

# A module may link with symbols missing, so only importing it shows that it was built.
set(required "$ENV{PHASELESS_REQUIRE_NATIVE}")
if(required AND NOT PHASELESS_SANITIZE AND NOT CMAKE_CROSSCOMPILING
   AND (NOT CMAKE_OSX_ARCHITECTURES OR CMAKE_HOST_SYSTEM_PROCESSOR IN_LIST CMAKE_OSX_ARCHITECTURES))
  add_custom_command(TARGET _core POST_BUILD VERBATIM
    COMMAND "${Python_EXECUTABLE}" -c "import sys; sys.path.insert(0, sys.argv[1]); import _core"
            "$<TARGET_FILE_DIR:_core>")
endif()

install(TARGETS _core DESTINATION phaseless)
