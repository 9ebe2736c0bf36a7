"""Units as files and people spell them, and the wavelengths of photons and electrons."""

import math

ELECTRONVOLT = 1.602176634e-19  # joules
_PLANCK_TIMES_C = 1.98644586e-25
_ELECTRON_REST_ENERGY = 510998.95 * ELECTRONVOLT

Units = dict[str, float]
LENGTHS: Units = {"m": 1, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9, "A": 1e-10, "pm": 1e-12}
ENERGIES: Units = {"J": 1} | {
    f"{each}eV": 1e3**k * ELECTRONVOLT for k, each in enumerate(("", "k", "M", "G"))
}
ANGLES: Units = {"rad": 1, "mrad": 1e-3, "urad": 1e-6, "deg": math.pi / 180}

_SPELLINGS = {
    "\u00b5": "u",
    "\u03bc": "u",
    "\u00e5ngstr\u00f6m": "a",
    "angstroem": "a",
    "angstrom": "a",
    "\u00e5": "a",
    "metre": "m",
    "meter": "m",
    "micron": "um",
    "centi": "c",
    "milli": "m",
    "micro": "u",
    "nano": "n",
    "pico": "p",
    "joule": "j",
    "degree": "deg",
    "radian": "rad",
}


def in_si(unit: str, units: Units) -> float | None:
    """None for a unit that is not among these."""
    name = unit.strip().lower().removesuffix("s")
    for spelling, symbol in _SPELLINGS.items():
        name = name.replace(spelling, symbol)
    return next((value for symbol, value in units.items() if symbol.lower() == name), None)


def photon_wavelength(joules: float) -> float:
    return _PLANCK_TIMES_C / joules


def electron_wavelength(volts: float) -> float:
    energy = volts * ELECTRONVOLT
    return _PLANCK_TIMES_C / math.sqrt(energy * (energy + 2 * _ELECTRON_REST_ENERGY))
