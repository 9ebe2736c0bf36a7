// Total variation with a rounded corner, and its gradient.
#pragma once

#include "interface.hpp"

namespace phaseless {
inline namespace PHASELESS_ISA {

template <class T>
double variation(const Variation<T>& task);

}  // namespace PHASELESS_ISA
}  // namespace phaseless
