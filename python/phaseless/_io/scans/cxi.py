"""CXI, and NeXus's NXcxi_ptycho and NXptycho, which share its names."""

import re
import warnings

import numpy as np

from ..._base.arrays import Array
from ..stored import Stored
from .description import Description
from .entries import Entries, described
from .units import ELECTRONVOLT, ENERGIES, photon_wavelength

_INSTRUMENT = "entry_1/instrument_1"
_DETECTOR, _SOURCE, _BEAM = (f"{_INSTRUMENT}/{part}_1" for part in ("detector", "source", "beam"))
_DATA = ("entry_1/data_1/data", f"{_DETECTOR}/data")
_TRANSLATIONS = (
    "entry_1/sample_1/geometry_1/translation",
    "entry_1/data_1/translation",
    f"{_DETECTOR}/translation",
)
_WAVELENGTHS = (f"{_SOURCE}/wavelength", f"{_BEAM}/incident_wavelength", f"{_BEAM}/wavelength")
# In NeXus the source's energy is the storage ring's, so it comes last.
_ENERGIES = (
    *(f"{_BEAM}/{name}" for name in ("energy", "incident_beam_energy", "incident_energy")),
    f"{_INSTRUMENT}/monochromator_1/energy",
    f"{_SOURCE}/energy",
)
_HAS_SIGNAL = 0x1000  # the one flag of a mask that is no fault


def read(file: Entries) -> Description | None:
    if not any(name in file.arrays for name in _DATA):
        return None
    axes = _axes(file, name := file.first(*_DATA))
    if "module_identifier" in axes:
        raise ValueError(f"{file.path} holds a detector's modules apart; assemble them into frames first")
    transposed = bool(axes) and axes.index("x") < axes.index("y")

    def image(name: str) -> Stored:
        """One that names no axes lies as the frames do, if its shape allows."""
        stored = _upright(file, name)
        if transposed and not _axes(file, name) and stored.shape[-2:] == frames.shape[:-3:-1]:
            *others, y, x = range(len(stored.shape))
            return stored.with_axes([*others, x, y])
        return stored

    frames = _upright(file, name)
    return described(
        "CXI",
        frames,
        entry=lambda: file.stored(name),
        positions=lambda: _positions(file, _basis(file, transposed)),
        wavelength=lambda: _wavelength(file),
        distance=lambda: _distance(file),
        detector_pixel=lambda: np.linalg.norm(_basis(file, transposed), axis=1),
        good=lambda: image(f"{_DETECTOR}/mask").read().astype(np.int64) & ~_HAS_SIGNAL == 0,
        dark=lambda: image(f"{_DETECTOR}/data_dark"),
        white=lambda: image(f"{_DETECTOR}/data_white"),
    )


def _axes(file: Entries, name: str) -> list[str]:
    """Their names, if these tell which are the detector's. Beside dots, x and y are NeXus's motors."""
    axes = re.findall(r"[\w.]+", file.attribute(name, "axes").lower().replace("b'", "'"))
    complete = len(axes) == len(file.stored(name).shape) and axes.count("x") == axes.count("y") == 1
    return axes if complete and "." not in axes else []


def _upright(file: Entries, name: str) -> Stored:
    """With y and x as its last axes."""
    if not (axes := _axes(file, name)):
        return file.stored(name)
    others = [k for k, axis in enumerate(axes) if axis not in ("x", "y")]
    return file.stored(name).with_axes([*others, axes.index("y"), axes.index("x")])


def _basis(file: Entries, transposed: bool) -> Array:
    """The steps to the next row and the next column, in the laboratory's (x, y, z)."""
    if (name := f"{_DETECTOR}/basis_vectors") not in file.arrays:
        return file.pitch(_DETECTOR)[:, None] * [[0, -1, 0], [-1, 0, 0]]
    basis = file.values(name)
    basis = basis[0] if basis.ndim == 3 and (basis == basis[:1]).all() else basis
    basis = basis.T if basis.shape == (3, 2) else basis
    if basis.shape != (2, 3) or not np.linalg.norm(np.cross(*basis)) > 0:
        raise ValueError(f"basis_vectors in {file.path} must be the two steps from pixel to pixel")
    return basis[::-1] if transposed else basis


def _positions(file: Entries, basis: Array) -> Array:
    moves = file.values(*_TRANSLATIONS)
    by_axis = moves.ndim == 2 and len(moves) in (2, 3) and moves.shape[1] > 3
    if (moves := moves.T if by_axis else moves).shape[-1:] not in ((2,), (3,)):
        raise ValueError(f"{file.path} has translations of shape {moves.shape}; they must be (frames, 3)")
    directions = basis / np.linalg.norm(basis, axis=1, keepdims=True)
    # The sample moves, so the probe moves over it the other way.
    return -moves.reshape(-1, moves.shape[-1]) @ directions[:, : moves.shape[-1]].T


def _distance(file: Entries) -> float:
    if file.first(name := f"{_DETECTOR}/distance", corner := f"{_DETECTOR}/corner_position") == name:
        return file.number(name)
    normal, place = np.cross(*_basis(file, False)), file.values(corner).ravel()
    if len(place) != 3 or not (distance := abs(place @ normal) / np.linalg.norm(normal)) > 0:
        raise ValueError(f"{corner} in {file.path} must be a point (x, y, z) beyond the sample")
    return float(distance)


def _wavelength(file: Entries) -> float:
    if (name := file.first(*_WAVELENGTHS, *_ENERGIES)) in _WAVELENGTHS:
        return file.number(name)
    energy = file.number(name, units=ENERGIES)
    if energy > 1e-9 and not file.attribute(name, "units"):  # The standard has joules, and many files do not.
        if energy < 30:
            warnings.warn(
                f"{name} in {file.path} is {energy:g} with no unit, and is taken as eV", stacklevel=1
            )
        energy *= ELECTRONVOLT
    if energy > ENERGIES["MeV"]:
        raise ValueError(f"{name} in {file.path} is above 1 MeV, so it is the machine's and not the photons'")
    return photon_wavelength(energy)
