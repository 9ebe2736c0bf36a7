"""PNG, BMP and JPEG, through Pillow."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .colour import CHANNELS, channels, through_palette
from .complaints import Refusal, required_module
from .display import displayed, orientation
from .stored import DEFAULT, Arrays, Stored, check_memory

_CHANNELS_OF_MODE = {"LA": ("grey", "alpha"), "RGB": CHANNELS, "RGBA": (*CHANNELS, "alpha")}
_ORIENTATION = 274  # its tag in Exif
_GREY_MODES = ("1", "L", "I", "I;16", "P")
# A PNG's bit depth and colour type. Pillow would keep only the high byte of these.
_DEEP_PNG_MODES = {b"\x10\x02": "RGB", b"\x10\x04": "LA", b"\x10\x06": "RGBA"}


def picture_arrays(path: Path) -> Arrays:
    with _opened(path) as image, path.open("rb") as file:
        deep_mode = _DEEP_PNG_MODES.get(file.read(26)[24:]) if image.format == "PNG" else None
        mode = deep_mode or image.mode
        frames = image.n_frames if image.format == "PNG" else 1
        shape = (frames,) * (frames > 1) + (image.height, image.width)
        palette = np.array(image.getpalette(), np.uint8).reshape(-1, 3) if mode == "P" else None
        # Pillow would decode a PNG to look for Exif after its pixels.
        displays = orientation(image.getexif().get(_ORIENTATION, 1)) if "exif" in image.info else []
    if mode not in (*_GREY_MODES, *_CHANNELS_OF_MODE):
        raise Refusal(f"its colours are {mode}; save it as grey or RGB")
    names = _CHANNELS_OF_MODE.get(mode)
    shape += (len(names),) if names else ()
    read = partial(_read_deep, path, shape) if deep_mode else partial(_read, path, frames, shape)
    pixels = Stored.whole(shape, read)
    if palette is not None:
        return displayed(through_palette(pixels, palette), displays)
    return displayed(channels(pixels, -1, names) if names else {DEFAULT: pixels}, displays)


def _read(path: Path, frames: int, shape: tuple[int, ...]) -> NDArray[Any]:
    check_memory(shape, np.uint16)
    with _opened(path) as image:
        image.verify()  # Decoding alone does not look at a PNG's checksums.
    with _opened(path) as image:
        pixels = []
        for frame in range(frames):
            image.seek(frame)
            # Through bytes, since Pillow's booleans hold 255 for True.
            pixels.append(np.asarray(image.convert("L")) != 0 if image.mode == "1" else np.asarray(image))
    return np.stack(pixels).reshape(shape)


def _read_deep(path: Path, shape: tuple[int, ...]) -> NDArray[Any]:
    check_memory(shape, np.uint16)
    codecs = required_module("imagecodecs", "a PNG with several channels of 16 bits")
    decode = codecs.apng_decode if len(shape) > 3 else codecs.png_decode
    return decode(path.read_bytes())[..., : shape[-1]].reshape(shape)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    from PIL import Image, ImageFile

    # Other code in the process may have told Pillow to pad what is missing.
    padding, ImageFile.LOAD_TRUNCATED_IMAGES = ImageFile.LOAD_TRUNCATED_IMAGES, False
    try:
        with Image.open(path, formats=("PNG", "BMP", "JPEG")) as image:
            yield image
    except Image.DecompressionBombError as error:
        raise Refusal(f"it has more pixels than Pillow will read; save it as TIFF ({error})") from None
    finally:
        if padding:
            ImageFile.LOAD_TRUNCATED_IMAGES = padding
