// What this build offers on this machine: instruction sets, a limit on threads, and cache.
#pragma once

#include <string>
#include <vector>

#include "frames_interface.hpp"

namespace phaseless {

struct InstructionSet {
  std::string name;
  const KernelSet* kernels;
  const FrameKernelSet* frame_kernels;
  bool available;  // on this processor
};

// Those compiled in, slowest first.
std::vector<InstructionSet> instruction_sets();

bool has_openmp();

// What OpenMP would use now, after OMP_NUM_THREADS and threadpoolctl; no limit without OpenMP.
int openmp_threads();

}  // namespace phaseless
