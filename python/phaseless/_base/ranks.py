"""The processes that share the measurements: this one alone, or the ranks of an MPI communicator.

Every sum over measurements goes through here, and every decision follows from such sums, so all ranks
take the same path through one and the same solver.
"""

import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import accumulate
from typing import Any, TypeVar

import numpy as np

from .arrays import Array, real_view, spans
from .interrupts import Interrupts

_DISAGREEMENT = "the ranks disagree: give each the same settings, and parts of A with the same columns"
_BULK = 2**15  # scalars from which an array travels on its own
_PIECE = 2**18  # of them in one Allreduce, whose own buffers then stay in cache
_MESSAGE = 2**26  # bytes in one broadcast; MPI counts them in 31 bits

_Value = TypeVar("_Value")


class Ranks:
    """A process on its own."""

    rank, size = 0, 1

    def sum_each(self, arrays: list[Array]) -> list[Array]:
        """Each array summed over the ranks, in one exchange."""
        return arrays

    def sum_scalars(self, scalars: Array) -> Array:
        """A real vector summed over the ranks, with the least overhead."""
        return scalars

    def sum(self, array: Any) -> Array:
        return self.sum_each([np.asarray(array)])[0]

    def collect(self, array: Any) -> Array:
        """The ranks' arrays, stacked along a new first axis."""
        own = np.asarray(array)
        if self.size == 1:
            return own[None]
        stack = np.zeros((self.size, *own.shape), own.dtype)
        stack[self.rank] = own
        return self.sum(stack)

    def join(self, array: Array) -> Array:
        """The ranks' arrays, joined along the last axis, which counts measurements."""
        if self.size == 1:
            return array
        edges = np.concatenate([[0], np.cumsum(self.collect(array.shape[-1]))])
        whole = np.zeros((*array.shape[:-1], edges[-1]), array.dtype)
        whole[..., edges[self.rank] : edges[self.rank + 1]] = array
        return self.sum(whole)

    def common(self, x: Array) -> Array:
        """The first rank's copy of what all have worked out. Unlike processors may round differently; more
        of a difference means that the ranks were given different settings."""
        if self.size == 1:
            return x
        first = self.sum(x if self.rank == 0 else np.zeros_like(x))
        if (abs(x - first).max(axis=-1) > np.finfo(x.dtype).eps ** 0.5 * abs(first).max(axis=-1)).any():
            raise ValueError(_DISAGREEMENT)
        return first

    def broadcast(self, value: _Value, root: int = 0) -> _Value:
        """That rank's object, of any size."""
        return value

    def agree(self, stop: bool, late: bool) -> tuple[bool, bool]:
        """Whether any rank wants to stop, and whether any is out of time."""
        return stop, late

    @contextmanager
    def together(self) -> Iterator[None]:
        """Inside, an error on one rank is raised on all."""
        yield


class _SharedFailure(BaseException):
    """Another rank has failed; it carries the error to raise here."""


def _is_bulky(scalars: Array) -> bool:
    return len(scalars) >= _BULK and scalars.dtype in (np.float32, np.float64)


class MpiRanks(Ranks):
    """One Allreduce for each sum, with a header that carries errors and wishes to stop.

    A rank that has failed cannot know what the others will send next. So each Allreduce has the length
    of the previous payload, which it does know; any excess follows in a second one. Large arrays follow
    too, in their own precision: widening and packing them would cost more than sending them.

    Ctrl-C waits for the end of an exchange: a rank that left halfway would be out of step with the rest.
    """

    _FAILED, _STOP, _LATE, _LENGTH, _LENGTH_SQUARED, _HEADER = range(6)

    def __init__(self, comm: Any) -> None:
        self._comm = comm
        self.rank, self.size = comm.Get_rank(), comm.Get_size()
        self._expected = 0
        self._interrupts = Interrupts()
        self._wishes = self._agreed = (False, False)

    def _allreduce(self, buffer: Array) -> Array:
        total = np.empty_like(buffer)
        self._comm.Allreduce(buffer, total)
        return total

    def _exchange(self, payload: Array, error: BaseException | None = None, bulk: int = 0) -> Array:
        """`bulk` is how many bytes will follow."""
        first = np.zeros(self._HEADER + self._expected)
        checksum = (len(payload) + bulk) % 65521  # the sum of its squares stays exact up to 2^21 ranks
        first[: self._HEADER] = error is not None, *self._wishes, checksum, checksum**2
        first[self._HEADER : self._HEADER + len(payload)] = payload[: self._expected]
        total = self._allreduce(first)
        header, head = total[: self._HEADER].tolist(), total[self._HEADER :]
        if header[self._FAILED]:
            raise _SharedFailure(self._share(error))
        # Equal only if all lengths are. As integers, since these products pass 2^53.
        if int(header[self._LENGTH]) ** 2 != self.size * int(header[self._LENGTH_SQUARED]):
            raise _SharedFailure(ValueError(_DISAGREEMENT))
        self._agreed = bool(header[self._STOP]), bool(header[self._LATE])
        sent, self._expected = self._expected, len(payload)
        if sent >= len(payload):
            return head[: len(payload)]
        return np.concatenate([head, self._allreduce(payload[sent:].astype(np.float64, copy=False))])

    def _share(self, error: BaseException | None) -> BaseException:
        kinds = (ValueError, TypeError, KeyboardInterrupt)
        kind = next((each for each in kinds if isinstance(error, each)), RuntimeError)
        reports = self._comm.allgather(None if error is None else (kind, f"{type(error).__name__}: {error}"))
        rank, (kind, text) = next((rank, report) for rank, report in enumerate(reports) if report)
        return error or kind(f"rank {rank} failed with {text}")

    def sum_scalars(self, scalars: Array) -> Array:
        with self._interrupts:
            return self._exchange(scalars)

    def sum_each(self, arrays: list[Array]) -> list[Array]:
        flat = [real_view(np.ascontiguousarray(a).reshape(-1)) for a in arrays]
        # Nothing may fail between the exchange and the bulk, so the room for it is found first.
        bulk = {i: np.empty_like(each) for i, each in enumerate(flat) if _is_bulky(each)}
        packed = [each[:0] if i in bulk else each for i, each in enumerate(flat)]
        payload = np.concatenate(packed, dtype=np.float64)
        with self._interrupts:
            total = self._exchange(payload, bulk=sum(each.nbytes for each in bulk.values()))
            for i, summed in bulk.items():
                for piece in spans(len(summed), _PIECE):
                    self._comm.Allreduce(flat[i][piece], summed[piece])
        ends = accumulate(map(len, packed))
        sums = [
            bulk[i] if i in bulk else total[end - len(each) : end].astype(each.dtype)
            for i, (end, each) in enumerate(zip(ends, packed, strict=True))
        ]
        return [each.view(a.dtype).reshape(a.shape) for each, a in zip(sums, arrays, strict=True)]

    def broadcast(self, value: _Value, root: int = 0) -> _Value:
        data = bytearray(pickle.dumps(value) if self.rank == root else 0)
        length = int(self.sum(len(data)))
        data = data or bytearray(length)
        with self._interrupts:
            self._exchange(np.zeros(0))  # all have found the room
            for piece in spans(length, _MESSAGE):
                self._comm.Bcast(memoryview(data)[piece], root)
        return value if self.rank == root else pickle.loads(data)

    def agree(self, stop: bool, late: bool) -> tuple[bool, bool]:
        """The wishes travel with the next sum, so they take effect one step later."""
        self._wishes = stop or self._wishes[0], late or self._wishes[1]
        return self._agreed

    @contextmanager
    def together(self) -> Iterator[None]:
        parted = False
        with self._interrupts.watched():
            try:
                try:
                    yield
                    with self._interrupts:
                        self._exchange(np.zeros(0))  # a rank may fail after the last sum
                        parted = True
                except BaseException as error:
                    if parted or isinstance(error, _SharedFailure):
                        raise
                    with self._interrupts:
                        self._exchange(np.zeros(0), error)
            except _SharedFailure as failure:
                shared = failure.args[0]
            else:
                return
        raise shared
