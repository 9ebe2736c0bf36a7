"""What a simulation hands over."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .truth import Truth


@dataclass(frozen=True)
class Experiment:
    variant: str
    counts: np.ndarray
    nominal: dict[str, Any]  # the optics, as the user believes them to be
    truths: list[list[Truth]]  # for each signal, the answers that are right

    def errors(self, x: np.ndarray) -> np.ndarray:
        """One for each signal."""
        signals = np.moveaxis(x, -1, 0) if len(self.truths) > 1 else [x]
        pairs = zip(signals, self.truths, strict=True)
        return np.array([min(truth.error(signal) for truth in right) for signal, right in pairs])
