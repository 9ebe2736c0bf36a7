"""cdtools on a far-field scan, with the schedule of its own examples."""

import time
from collections.abc import Iterator

import numpy as np

from phaseless._instruments import parallax

from . import scans


def _focused_probe(frames: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """The best start that we know of: the mean pattern, at the defocus that parallax finds."""
    y = np.sqrt(frames, dtype=np.float32)
    pattern = y.mean(axis=0)
    first, second = parallax.choose_pairs(positions, pattern.shape, np.random.default_rng(0)).T
    shadows = parallax.Parallax(y[first], y[second], positions[second] - positions[first], pattern)
    return parallax.defocused_probe(pattern, shadows.shadow(np.eye(2)).defocus)


def epochs(
    frames: np.ndarray, positions: np.ndarray, held: np.ndarray
) -> Iterator[tuple[float, float, float]]:
    """After each of 100 epochs: the held-out score, and the wall and CPU seconds without the scoring."""
    import torch
    from cdtools.datasets import Ptycho2DDataset
    from cdtools.models import FancyPtycho
    from cdtools.tools.interactions import pixel_to_translations

    torch.manual_seed(0)
    patterns = torch.as_tensor(frames.astype(np.float32))
    detector = {"distance": 1.0, "basis": np.array([[0, -1e-4, 0], [-1e-4, 0, 0]]).T}

    def dataset(translations: torch.Tensor) -> Ptycho2DDataset:
        return Ptycho2DDataset(translations, patterns, wavelength=1e-10, detector_geometry=detector)

    basis = FancyPtycho.from_dataset(dataset(torch.zeros(len(frames), 3))).obj_basis
    translations = pixel_to_translations(basis, torch.as_tensor(positions, dtype=torch.float32))
    scan = dataset(translations)
    model = FancyPtycho.from_dataset(scan, n_modes=3, obj_padding=8)
    probe = torch.as_tensor(_focused_probe(frames[~held], positions[~held]), dtype=torch.complex64)
    model.probe_norm.copy_(probe.abs().max())
    model.probe.data[0] = probe / model.probe_norm
    model.background.data[:] = float(0.1 * np.quantile(frames.mean(axis=0), 0.1)) ** 0.5

    wall = cpu = 0.0
    fitted, unseen = np.flatnonzero(~held).tolist(), torch.as_tensor(np.flatnonzero(held))
    for rate, batch in ((0.02, 10), (0.005, 50)):
        began = time.perf_counter(), time.process_time()
        for _ in model.Adam_optimize(50, scan, batch_size=batch, lr=rate, subset=fitted, thread=False):
            wall, cpu = wall + time.perf_counter() - began[0], cpu + time.process_time() - began[1]
            with torch.no_grad():
                predicted = model.forward(unseen, translations[unseen]).numpy()
            yield scans.score(predicted, frames[held]), wall, cpu
            began = time.perf_counter(), time.process_time()
