"""A far-field scan and its geometry, from a file in the CXI format."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .sources import find
from .stored import Stored

_DETECTOR, _SOURCE = "entry_1/instrument_1/detector_1", "entry_1/instrument_1/source_1"
_TRANSLATIONS = (
    "entry_1/sample_1/geometry_1/translation",
    "entry_1/data_1/translation",
    f"{_DETECTOR}/translation",
)
_PLANCK_TIMES_C, _ELECTRONVOLT = 1.98644586e-25, 1.602176634e-19
_HAS_SIGNAL = 0x1000  # the one flag of a mask that is no fault


@dataclass(frozen=True)
class CxiScan:
    """positions   (row, column) of the probe, in the object's pixels
    pixel_size  (height, width) of such a pixel, in metres
    mask        True for good pixels; None if the file has none
    """

    positions: NDArray[np.float64]
    pixel_size: tuple[float, float]
    mask: NDArray[np.bool_] | None
    _stored: Stored

    @property
    def frames(self) -> NDArray[Any]:
        """Intensities, read anew at each use. Large ones that are not compressed are a memory map."""
        return self._stored.read()


def read_cxi(path: str | os.PathLike[str]) -> CxiScan:
    """Raises ValueError, naming the entry, if the file lacks a part of the geometry."""
    import h5py

    Path(path).open("rb").close()
    if not h5py.is_hdf5(path):
        raise ValueError(f"{path} is not an HDF5 file, so it is not CXI either")
    with h5py.File(path, "r") as file:

        def located(*names: str) -> str:
            for name in names:
                if isinstance(file.get(name), h5py.Dataset):
                    return name
            raise ValueError(
                f"{path} has no {names[0]}; give the frames as FILE:NAME, and their positions in pixels"
            )

        def length(*names: str) -> float:
            value = np.ravel(file[name := located(*names)][()])
            if value.dtype.kind not in "iuf" or not value.size or not 0 < value[0] < np.inf:
                raise ValueError(f"{name} in {path} must be a positive number, in SI units")
            return float(value[0])

        frames = find(f"{os.fspath(path)}:{located('entry_1/data_1/data', f'{_DETECTOR}/data')}").checked()
        translations = np.asarray(file[located(*_TRANSLATIONS)], float)
        if f"{_SOURCE}/wavelength" in file:
            wavelength = length(f"{_SOURCE}/wavelength")
        else:
            energy = length(f"{_SOURCE}/energy")  # in joules by the standard, and often in electronvolts
            wavelength = _PLANCK_TIMES_C / (energy * _ELECTRONVOLT if energy > 1e-9 else energy)
        if f"{_DETECTOR}/basis_vectors" in file:
            basis = np.asarray(file[f"{_DETECTOR}/basis_vectors"], float)
            basis = basis.T if basis.shape == (3, 2) else basis
        else:
            basis = np.array(
                [[0, -length(f"{_DETECTOR}/y_pixel_size"), 0], [-length(f"{_DETECTOR}/x_pixel_size"), 0, 0]]
            )
        distance = length(f"{_DETECTOR}/distance")
        flags = np.asarray(file[f"{_DETECTOR}/mask"]) if f"{_DETECTOR}/mask" in file else None

    if len(frames.shape) not in (3, 4):
        raise ValueError(f"the data in {path} have shape {frames.shape}; a scan is (frames, height, width)")
    count = int(np.prod(frames.shape[:-2]))
    translations = translations.T if translations.shape == (3, count) != (3, 3) else translations
    if translations.shape[-1:] != (3,) or translations.size != 3 * count:
        raise ValueError(f"{path} has {count} frames, but translations of shape {translations.shape}")
    if basis.shape != (2, 3) or not (pitch := np.linalg.norm(basis, axis=1)).all():
        raise ValueError(f"basis_vectors in {path} must be the two steps from pixel to pixel, in metres")
    if flags is not None and flags.shape not in (frames.shape, frames.shape[-2:]):
        raise ValueError(f"{path} has frames of shape {frames.shape[-2:]}, but a mask of {flags.shape}")
    pixel = wavelength * distance / (pitch * frames.shape[-2:])
    # The sample moves, so the probe moves over it the other way.
    positions = -translations.reshape(-1, 3) @ (basis / pitch[:, None]).T / pixel
    mask = None if flags is None else flags.astype(np.int64) & ~_HAS_SIGNAL == 0
    return CxiScan(positions, (float(pixel[0]), float(pixel[1])), mask, frames)
