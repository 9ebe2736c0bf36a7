"""The kinds of fault. They go to the two halves in turn, so a new one is added at the end."""

from typing import NamedTuple


class Kind(NamedTuple):
    mild: float
    severe: float
    unit: str
    where: str

    @property
    def instruments(self) -> list[str]:
        return self.where.split()

    def size(self, strength: float) -> float:
        return self.mild * (self.severe / self.mild) ** strength


KINDS = {
    "blur": Kind(0.3, 1.2, "pixels", "masks planes scans microscopes"),
    "partial-coherence": Kind(0.3, 1.5, "pixels, or hundredths of a sine", "planes scans microscopes"),
    "gamma": Kind(0.05, 0.55, "below 1", "matrices masks planes microscopes"),
    "soft-saturation": Kind(0.1, 2, "bright pixels over the full well", "matrices masks planes scans"),
    "clipping": Kind(0.003, 0.2, "share of pixels", "matrices masks scans"),
    "offset": Kind(0.03, 2, "of the mean", "matrices planes scans microscopes"),
    "uneven-background": Kind(0.03, 1, "of the mean", "masks planes scans"),
    "flat-field": Kind(0.02, 0.25, "rms of the gain", "masks planes scans"),
    "dead-rows": Kind(0.02, 0.15, "share of rows", "masks planes scans"),
    "cosmic-rays": Kind(3e-4, 0.02, "share of pixels", "matrices planes microscopes"),
    "afterglow": Kind(0.02, 0.4, "share left for the next frame", "matrices masks microscopes"),
    "flicker": Kind(0.02, 0.4, "rms of the power", "matrices masks scans"),
    "beam-drift": Kind(0.5, 8, "pixels in all", "masks planes"),
    "vibration": Kind(0.3, 2, "pixels rms", "planes scans"),
    "zero-order": Kind(0.03, 0.5, "unmodulated amplitude", "matrices masks"),
    "phase-response": Kind(0.04, 0.4, "share of the stroke that is lacking", "matrices masks"),
    "crosstalk": Kind(0.13, 0.5, "pixels of the modulator", "matrices masks"),
    "second-polarisation": Kind(0.02, 0.45, "share of the power", "matrices masks planes"),
    "complex-as-real": Kind(0.03, 0.6, "radians rms", "matrices"),
    "drifting-x": Kind(0.1, 1.5, "radians rms in all", "matrices planes microscopes"),
    "mask-errors": Kind(0.05, 0.7, "rms of the transmission", "matrices masks"),
    "misregistration": Kind(0.05, 0.5, "pixels of the modulator, rms", "masks"),
    "wrong-distances": Kind(0.01, 0.15, "rms, of the farthest", "planes"),
    "wrong-wavelength": Kind(0.01, 0.2, "relative", "planes"),
    "magnification": Kind(0.005, 0.08, "relative", "masks planes scans"),
    "stage-drift": Kind(0.4, 5, "pixels in all", "planes scans"),
    "position-jitter": Kind(0.1, 1.5, "pixels rms", "planes scans"),
    "pointing": Kind(0.08, 1, "pixels of the camera, rms", "masks scans"),
    "thick-sample": Kind(3, 40, "pixels squared over the wavelength", "scans microscopes"),
    "varying-probe": Kind(0.1, 1.2, "radians rms at the aperture's edge", "scans"),
    "led-offset": Kind(0.003, 0.04, "sines", "microscopes"),
    "led-brightness": Kind(0.05, 0.6, "rms of the power", "microscopes"),
    "dark-field-exposure": Kind(0.5, 20, "longer, in bright-field exposures", "microscopes"),
    "vignetting": Kind(0.05, 0.5, "radii that the pupil moves at the view's edge", "microscopes"),
    "defocus": Kind(0.5, 8, "radians at the aperture's edge", "scans microscopes"),
    "led-rotation": Kind(0.02, 0.25, "radians", "microscopes"),
    "wide-sample": Kind(3, 16, "pixels more on each side", "planes"),
    "bandwidth": Kind(0.03, 0.3, "rms of the wavelength, relative", "masks planes"),
}
HALVES = {"tuning": list(KINDS)[::2], "held-out": list(KINDS)[1::2]}
