// Helper threads. They are our own, since how OpenMP's wait is settled for the whole process by
// whoever loads it first, and a sweep needs them back every few dozen microseconds.
#pragma once

namespace phaseless {

// Starts this thread's helpers if need be. Returns how many shares can run at once: `threads`, or
// fewer if the system refuses.
int enlist(int threads);

// Calls work(context, share) for each share below `shares`, which `enlist` has granted. The caller
// takes share 0, and then any that a helper has not begun, so it never waits for a thread that is
// asleep or has lost its core.
void run_shares(int shares, void (*work)(void* context, int share), void* context);

// Lets a forked child start helpers of its own.
void prepare_for_fork();

}  // namespace phaseless
