#include "dispatch.hpp"

#ifdef __APPLE__
#include <sys/sysctl.h>
#endif
#include <unistd.h>

#include <fstream>

namespace phaseless {

extern const KernelSet baseline_kernels, avx2_kernels, avx512_kernels, wide_kernels;
extern const FrameKernelSet baseline_frames, avx2_frames, avx512_frames, wide_frames;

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
#ifdef PHASELESS_HAS_wide
  sets.push_back({"wide", &wide_kernels, &wide_frames, avx2});
#endif
#endif
  return sets;
}

Index second_level_cache() {
  static const Index bytes = [] {
    Index told = 0;
#ifdef __APPLE__
    std::size_t size = sizeof told;
    sysctlbyname("hw.l2cachesize", &told, &size, nullptr, 0);
#elif defined(_SC_LEVEL2_CACHE_SIZE)
    told = sysconf(_SC_LEVEL2_CACHE_SIZE);
#endif
    if (told > 0) return told;
    std::ifstream("/sys/devices/system/cpu/cpu0/cache/index2/size") >> told;  // as in "512K"
    return (told > 0 ? told : 512) * 1024;
  }();
  return bytes;
}

}  // namespace phaseless
