// OpenMP inside someone else's process: its limits, its affinity and its forks.
#pragma once

namespace phaseless {

bool has_openmp();

// Under OMP_PROC_BIND and the like.
bool openmp_binds();

// What OpenMP's settings and this thread's affinity allow now.
int allowed_threads();

// OMP_THREAD_LIMIT, which binds even a count that was asked for.
int thread_limit();

// Whether the process began with this thread; false where the system does not tell.
bool is_first_thread();

// Call once, on loading. Afterwards a forked child can start a team of its own.
void prepare_openmp();

// False on a thread whose team may have been left behind by a fork before this module was loaded.
bool openmp_is_usable();

// How often this thread has forked. Its team ends each time.
int forks();

}  // namespace phaseless
