"""What everything else stands on: arrays, argument checks, Krylov methods, the machine and MPI ranks."""
