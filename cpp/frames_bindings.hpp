// Adds pass_over_frames to the module.
#pragma once

#include <pybind11/pybind11.h>

namespace phaseless {

void define_frames(pybind11::module_& module);

}  // namespace phaseless
