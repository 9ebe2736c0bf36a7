"""Fair timing on a noisy machine."""

import statistics
import time
from collections.abc import Callable, Mapping
from typing import Any

PAUSE = 0.15  # lets one contestant's spinning threads fall asleep before the next begins
TURN = 0.05


class WrongAnswer(AssertionError):
    """The time of a wrong answer means nothing."""


def in_turn(
    contestants: Mapping[str, Callable[[], Any]],
    check: Callable[[str, Any], None],
    rounds: int,
) -> dict[str, float]:
    """Each contestant's median time for one call. They take turns, so that all meet the same noise; a
    turn is one untimed call, whose answer is checked, and then calls for about `TURN` seconds."""
    times: dict[str, list[float]] = {name: [] for name in contestants}
    for _ in range(rounds):
        for name, call in contestants.items():
            time.sleep(PAUSE)
            check(name, call())
            turn: list[float] = []
            while len(turn) < 2 or sum(turn) < TURN:
                began = time.perf_counter()
                answer = call()
                turn.append(time.perf_counter() - began)
            check(name, answer)
            times[name].append(statistics.median(turn))
    return {name: statistics.median(values) for name, values in times.items()}


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    """One call, after a pause."""
    time.sleep(PAUSE)
    began = time.perf_counter()
    answer = call()
    return time.perf_counter() - began, answer


def require(condition: Any, what: str) -> None:
    if not condition:
        raise WrongAnswer(f"wrong answer from {what}")
