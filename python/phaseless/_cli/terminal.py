"""What the command says, and how it ends."""

import contextlib
import errno
import os
import re
import signal
import sys
import textwrap
import threading
from collections.abc import Iterable, Iterator

SUCCESS, UNSOLVED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130
USER_ERRORS = (ValueError, TypeError, OSError, ImportError, MemoryError)

_WIDTH = 100
# The library's advice names its arguments; here the same advice names flags.
_AS_FLAGS = {
    r"decimal='\.' or decimal=',' \((.*?)\)": r"\1",
    r"\bintensity=True": "--intensity",
    r"give the operator centered=\w+, or shift the frames": "give or change --center",
    r"\bfit names\b": "--fit names",
    r"\bmask=": "--saturation or --mask",
    r"\b(?:x|the result) as init\b": "the result file as --init",
    r"\ba support as the constraint": "a --support",
    r"\b(field|method|init|backend|noise)=[\"']([\w-]+)[\"']": r"--\1 \2",
    r"(?<![/\\])\bmax_(iter|seconds)\b": r"--max-\1",
}


def describe(error: BaseException) -> str:
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, MemoryError):
        return f"out of memory. {error}"
    return str(error) if isinstance(error, USER_ERRORS) else f"{type(error).__name__}: {error}"


def in_flags(message: str) -> str:
    for argument, flag in _AS_FLAGS.items():
        message = re.sub(argument, flag, message)
    return message


def complain(kind: str, message: str) -> None:
    # A progress bar may have left the cursor in the middle of a line.
    erase = "\r\x1b[K" if sys.stderr.isatty() else ""
    with contextlib.suppress(OSError):  # After a hang-up nobody listens, and the result is still to be saved.
        print(f"{erase}{kind}: {in_flags(' '.join(message.splitlines()))}", file=sys.stderr, flush=True)


def say(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except OSError as error:
        # The reader (head, say) has had enough, or the terminal has hung up, which is no failure of the work.
        if error.errno not in (errno.EPIPE, errno.EIO) and not isinstance(error, BrokenPipeError):
            raise
        with contextlib.suppress(OSError), open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())


def table(rows: Iterable[tuple[str, str]]) -> str:
    """Labels on the left, and wrapped text on the right."""
    rows = list(rows)
    margin = max(len(label) for label, _ in rows) + 2
    wrapper = textwrap.TextWrapper(_WIDTH - margin, break_long_words=False, break_on_hyphens=False)
    return "\n".join(
        label.ljust(margin) + ("\n" + " " * margin).join(wrapper.wrap(text)) for label, text in rows
    )


def wants_progress(choice: bool | None) -> bool:
    return sys.stderr.isatty() if choice is None else choice


@contextlib.contextmanager
def deferred_interrupts() -> Iterator[threading.Event]:
    """The first Ctrl-C, SIGTERM or hang-up only sets the event. A second Ctrl-C ends the command at once."""
    interrupted = threading.Event()

    def handle(number: int, _: object) -> None:
        if interrupted.is_set() and number == signal.SIGINT:
            raise KeyboardInterrupt
        interrupted.set()

    on_main_thread = threading.current_thread() is threading.main_thread()
    numbers = [signal.SIGINT, signal.SIGTERM] if on_main_thread else []
    if numbers and hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # nohup
        numbers.append(signal.SIGHUP)
    previous = {number: signal.signal(number, handle) for number in numbers}
    try:
        yield interrupted
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
