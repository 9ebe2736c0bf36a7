"""Scripts in a process of their own."""

import os
import subprocess
import sys
import textwrap

THREAD_SETTINGS = ("OMP_", "GOMP_", "KMP_", "OPENBLAS_", "MKL_", "PHASELESS_BACKEND")


def python(script, *, launcher=(), **variables):
    """Runs a script free of the caller's thread settings, and returns the words that it printed."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(THREAD_SETTINGS)}
    command = [*launcher, sys.executable, "-c", textwrap.dedent(script)]
    done = subprocess.run(command, env=inherited | variables, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()
