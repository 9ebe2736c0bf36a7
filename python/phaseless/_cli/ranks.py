"""The processes that share a solve: one, or the ranks of ``mpiexec``."""

import os
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from .. import info, operators
from .._base.extras import how_to_install
from .terminal import BAD_INPUT, complain, describe

Value = TypeVar("Value")

# How long a rank that has failed waits for the others to hear of it, before it aborts them.
_PATIENCE_SECONDS = 2.0


class Team:
    """A process on its own."""

    rank, size = 0, 1
    world: Any = None  # the MPI communicator

    def run(self, work: Callable[[], int]) -> int:
        return work()

    def share(self, value: Value) -> list[Value]:
        """Every rank's value, on every rank."""
        return [value]

    def collect(self, value: Value) -> list[Value]:
        """Every rank's value on rank 0, and an empty list on the others."""
        return [value]

    def part_of(self, length: int, what: str) -> slice:
        if length < self.size:
            raise ValueError(f"{self.size} ranks cannot divide {length} {what}")
        return slice(length * self.rank // self.size, length * (self.rank + 1) // self.size)

    def distribute(self, local_A: Any) -> Any:
        return local_A

    def default_threads(self) -> int | None:
        return None


@dataclass
class _Failure(Exception):
    message: str


class MpiTeam(Team):
    """Every exchange also carries warnings and errors, so that rank 0 can print each of them once."""

    def __init__(self) -> None:
        try:
            from mpi4py import MPI
        except (ImportError, RuntimeError) as error:
            raise ImportError(
                f"--mpi needs mpi4py and an MPI library: {how_to_install('mpi', 'mpi4py')}"
            ) from error
        self.world, self._host = MPI.COMM_WORLD, MPI.Get_processor_name()
        # The solver's own traffic goes through the world, and must never match a message from here.
        self._comm = self.world.Dup()
        self.rank, self.size = self._comm.rank, self._comm.size
        self._warnings: list[str] = []

    def run(self, work: Callable[[], int]) -> int:
        warnings.showwarning = lambda message, *_, **__: self._warnings.append(str(message))
        try:
            try:
                return self.share(work())[0]
            except _Failure:
                raise
            except (Exception, KeyboardInterrupt) as error:
                self._fail("interrupted" if isinstance(error, KeyboardInterrupt) else describe(error))
        except _Failure as failure:
            if self.rank == 0:
                complain("error", failure.message)
        return BAD_INPUT

    def share(self, value: Value) -> list[Value]:
        self._comm.Ibarrier().Wait()
        return self._exchange(value, None)

    def collect(self, value: Value) -> list[Value]:
        self.share(None)
        return self._comm.gather(value) or []

    def distribute(self, local_A: Any) -> Any:
        return operators.Distributed(local_A, self.world) if self.size > 1 else local_A

    def default_threads(self) -> int | None:
        """Ranks that may run on the same cores divide them."""
        cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
        neighbours = self.share((self._host, cores)).count((self._host, cores))
        return None if "OMP_NUM_THREADS" in os.environ else max(1, info()["threads"] // neighbours)

    def _fail(self, message: str) -> None:
        arrived, deadline = self._comm.Ibarrier(), time.monotonic() + _PATIENCE_SECONDS
        while not arrived.Test():
            if time.monotonic() > deadline:
                complain("error", f"rank {self.rank}: {message}")
                time.sleep(0.1)  # An abort can overtake the message on its way to mpiexec.
                self.world.Abort(BAD_INPUT)
            time.sleep(0.001)
        self._exchange(None, message)

    def _exchange(self, value: Any, error: str | None) -> list[Any]:
        values, errors, warned = zip(*self._comm.allgather((value, error, self._warnings)), strict=True)
        self._warnings = []
        if self.rank == 0:
            for message in dict.fromkeys(message for messages in warned for message in messages):
                complain("warning", _with_ranks(message, [message in messages for messages in warned]))
        if messages := [message for message in errors if message is not None]:
            # The solver passes an error on to the other ranks with words added; the shortest is the source.
            source = min(messages, key=len)
            raise _Failure(_with_ranks(source, [message == source for message in errors]))
        return list(values)


def join_team(mpi: bool) -> Team:
    return MpiTeam() if mpi else Team()


def _with_ranks(message: str, said: list[bool]) -> str:
    return message if all(said) else f"rank {said.index(True)}: {message}"
