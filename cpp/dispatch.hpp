// What this build offers on this machine: instruction sets and cache.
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

}  // namespace phaseless
