#include "dispatch.hpp"

#ifdef _OPENMP
#include <omp.h>
#endif
#ifdef PHASELESS_PAUSE_AT_FORK
#include <pthread.h>
#endif

namespace phaseless {

extern const KernelSet baseline_kernels, avx2_kernels, avx512_kernels;
extern const FrameKernelSet baseline_frames, avx2_frames, avx512_frames;

std::vector<InstructionSet> instruction_sets() {
  std::vector<InstructionSet> sets{{"baseline", &baseline_kernels, &baseline_frames, true}};
  // These tests mirror the compiler flags in CMakeLists.txt.
#ifdef PHASELESS_HAS_avx2
  const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  sets.push_back({"avx2", &avx2_kernels, &avx2_frames, avx2});
#ifdef PHASELESS_HAS_avx512
  sets.push_back({"avx512", &avx512_kernels, &avx512_frames,
                  avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
                      __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vl")});
#endif
#endif
  return sets;
}

#ifdef _OPENMP
bool has_openmp() { return true; }
int openmp_threads() { return omp_get_max_threads(); }
#else
bool has_openmp() { return false; }
int openmp_threads() { return 1; }
#endif

void prepare_for_fork() {
#ifdef PHASELESS_PAUSE_AT_FORK
  // A child of libgomp would wait for ever on pool threads that the fork left behind.
  pthread_atfork([] { omp_pause_resource_all(omp_pause_soft); }, nullptr, nullptr);
#endif
}

}  // namespace phaseless
