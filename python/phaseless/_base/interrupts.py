"""Putting Ctrl-C off for a moment."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any


class Interrupts:
    """Inside `with`, Ctrl-C waits for the end. Changing the handler takes longer than a small exchange
    between ranks, so `watched` does it once for all such stretches within it."""

    def __init__(self) -> None:
        self._handler: Any = None  # the program's own, while ours stands in for it
        self._held: list[FrameType | None] | None = None
        self._watching_for_one = False

    def _hear(self, number: int, frame: FrameType | None) -> None:
        if self._held is None:
            self._handler(number, frame)
        else:
            self._held.append(frame)

    def _stand_in(self) -> bool:
        """Whether this call has changed the handler."""
        if self._handler or threading.current_thread() is not threading.main_thread():
            return False
        if callable(handler := signal.getsignal(signal.SIGINT)):
            self._handler = handler
            signal.signal(signal.SIGINT, self._hear)
        return callable(handler)

    def _stand_down(self) -> None:
        if signal.getsignal(signal.SIGINT) == self._hear:  # unless a callback has set another
            signal.signal(signal.SIGINT, self._handler)
        self._handler = None

    @contextmanager
    def watched(self) -> Iterator[None]:
        changed = self._stand_in()
        try:
            yield
        finally:
            if changed:
                self._stand_down()

    def __enter__(self) -> None:
        self._watching_for_one = self._stand_in()
        self._held = []

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        handler, held = self._handler, self._held
        if self._watching_for_one:
            self._stand_down()
        self._held = None
        if held and kind is None:
            handler(signal.SIGINT, held[0])
