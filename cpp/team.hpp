// A kernel call is one OpenMP parallel region. The calling thread leads it through the kernel's
// steps, and in each step every thread takes a share of the measurements.
#pragma once

namespace phaseless {

// A borrowed function of a share's number.
struct Job {
  void (*function)(void* context, int share);
  void* context;
  void operator()(int share) const { function(context, share); }
};

// Runs lead(0) on this thread, in a region of `threads` threads, of which `useful` wait for shares.
// The rest are there because GNU's OpenMP ends the threads that a region leaves out.
void run_team(int threads, int useful, Job lead);

// Calls work(share) for each share below `shares`. The leader takes share 0, and then any that has
// not been begun, so a thread that is asleep, or that OpenMP did not grant, holds nothing up.
void run_shares(int shares, Job work);

}  // namespace phaseless
