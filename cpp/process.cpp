#include "process.hpp"

#ifdef _OPENMP
#include <omp.h>
#endif
#ifdef __linux__
#include <dlfcn.h>
#include <link.h>
#include <sched.h>
#include <sys/syscall.h>
#include <unistd.h>
#endif
#include <pthread.h>

#include <algorithm>
#include <cstring>
#include <fstream>
#include <limits>
#include <sstream>
#include <string>

namespace phaseless {
namespace {

constexpr int no_limit = std::numeric_limits<int>::max();
thread_local int forks_made = 0;

#ifdef _OPENMP
int openmp_threads() { return omp_get_max_threads(); }
#else
int openmp_threads() { return no_limit; }
#endif

#if defined(_OPENMP) && defined(__linux__)
bool forked_without_exec() {
  std::string line, field;
  std::getline(std::ifstream("/proc/self/stat"), line);
  std::istringstream fields(line.substr(line.rfind(')') + 1));
  for (int skipped = 0; skipped < 6; ++skipped) fields >> field;
  constexpr unsigned pf_forknoexec = 0x40;
  unsigned flags = 0;
  fields >> flags;
  return (flags & pf_forknoexec) != 0;
}

// Libraries are listed in the order in which they were loaded.
bool openmp_was_loaded_first() {
  Dl_info libraries[2] = {};
  if (!dladdr(reinterpret_cast<void*>(&omp_get_max_threads), &libraries[0]) ||
      !dladdr(reinterpret_cast<void*>(&has_openmp), &libraries[1])) {
    return true;
  }
  const auto which = [](dl_phdr_info* loaded, std::size_t, void* sought) {
    for (int i = 0; i < 2; ++i) {
      if (!std::strcmp(loaded->dlpi_name, static_cast<Dl_info*>(sought)[i].dli_fname)) return i + 1;
    }
    return 0;
  };
  return dl_iterate_phdr(which, libraries) != 2;
}

const bool inherited_openmp = forked_without_exec() && openmp_was_loaded_first();
#else
constexpr bool inherited_openmp = false;
#endif

}  // namespace

bool is_first_thread() {
#ifdef __linux__
  return syscall(SYS_gettid) == getpid();
#else
  return false;
#endif
}

#ifdef _OPENMP
bool has_openmp() { return true; }
bool openmp_binds() { return omp_get_proc_bind() != omp_proc_bind_false; }
int thread_limit() { return omp_get_thread_limit(); }

// GNU's OpenMP would wait for ever in the child, for threads that only the parent has. So they end
// before the fork, and the next region on either side starts new ones.
void prepare_openmp() {
  omp_get_max_threads();  // LLVM's reads its settings on the first call
  const auto end_team = [] {
    if (openmp_is_usable()) omp_pause_resource_all(omp_pause_soft);
    ++forks_made;
  };
  pthread_atfork(end_team, nullptr, nullptr);
}
#else
bool has_openmp() { return false; }
bool openmp_binds() { return false; }
int thread_limit() { return no_limit; }
void prepare_openmp() {}
#endif

bool openmp_is_usable() { return !(inherited_openmp && is_first_thread()); }

int forks() { return forks_made; }

#ifdef __linux__
int allowed_threads() {
  cpu_set_t cores;
  // A bound thread's own mask says nothing of its team's.
  const bool known = !openmp_binds() && sched_getaffinity(0, sizeof cores, &cores) == 0;
  return std::min(openmp_threads(), known ? CPU_COUNT(&cores) : no_limit);
}
#else
int allowed_threads() { return openmp_threads(); }
#endif

}  // namespace phaseless
