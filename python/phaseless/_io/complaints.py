"""How a reader says that it cannot read a file, or is not sure that it read what was meant."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import ModuleType

from .._base.extras import how_to_install, optional_module

_place: ContextVar[object] = ContextVar("place")
_doubts: ContextVar[dict[str, object]] = ContextVar("doubts")


class Refusal(ValueError):
    """A reader's own complaint, as opposed to whatever a library raises on a damaged file."""


class _Explained(ValueError):
    """A complaint that already names its file."""


def doubt(message: str) -> None:
    """Warn about the file that is being read. Of many files with the same doubt, only the first is named."""
    _doubts.get().setdefault(message, _place.get())


def missing_package(package: str, purpose: str) -> Refusal:
    return Refusal(f"{purpose} needs the {package} package: {how_to_install('formats', package)}")


def required_module(name: str, purpose: str) -> ModuleType:
    if module := optional_module(name):
        return module
    raise missing_package(name.partition(".")[0], purpose)


@contextmanager
def silenced(library: str) -> Iterator[None]:
    """For a library that logs what it finds amiss and carries on. No check depends on a log being kept."""

    def silence(_: logging.LogRecord) -> bool:
        return False

    logger = logging.getLogger(library)
    logger.addFilter(silence)
    try:
        yield
    finally:
        logger.removeFilter(silence)


@contextmanager
def explaining(place: object, kind: str) -> Iterator[None]:
    """Inside, whatever goes wrong becomes a ValueError that names `place`, and doubts become warnings."""
    doubts: dict[str, object] = {}
    tokens = _place.set(place), _doubts.set(_doubts.get(doubts))
    try:
        yield
    except Refusal as refusal:
        raise _Explained(f"cannot read {place}: {refusal}") from None
    except MemoryError as error:
        raise _Explained(f"cannot read {place}: it claims more values than memory holds") from error
    except (_Explained, ImportError, FileNotFoundError, PermissionError, BlockingIOError):
        raise
    except Exception as error:  # The format libraries raise a dozen types on damaged input.
        raise _Explained(f"cannot read {place}: it is a truncated or damaged {kind} ({error})") from error
    finally:
        _place.reset(tokens[0])
        _doubts.reset(tokens[1])
    for message, first in doubts.items():
        warnings.warn(f"{first}: {message}", stacklevel=1)
