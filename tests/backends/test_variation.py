import numpy as np
import pytest

from phaseless._base.arrays import gaussian


def stated(image, corner):
    """The variation and its gradient."""
    steps = [np.diff(image, axis=axis, append=image.take([-1], axis)) for axis in range(image.ndim)]
    lengths = np.sqrt(sum(abs(each) ** 2 for each in steps) + corner**2)
    pulls = (np.diff(each / lengths, axis=axis, prepend=0) for axis, each in enumerate(steps))
    return np.sum(lengths - corner), -sum(pulls)


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
def test_against_numpy(kernels, dtype):
    rng, tolerance = np.random.default_rng(0), 100 * float(np.finfo(dtype).eps)
    for shape in (1,), (2,), (1031,), (1, 9), (9, 1), (37, 41), (3, 1, 18), (2, 3, 4, 5):
        image, before = gaussian(rng, (2, *shape), np.dtype(dtype))
        image[: len(image) // 3] = 1  # where it is flat, only the corner keeps the gradient finite
        value, slope = stated(image.astype(complex), 0.01)
        gradient = before.copy()
        assert kernels.variation(image, 0.01, 0.3, gradient) == pytest.approx(value, rel=tolerance)
        np.testing.assert_allclose(gradient, before + 0.3 * slope, atol=tolerance)


def test_the_core_refuses_what_it_would_misread(kernels):
    if kernels.name != "native":
        pytest.skip("only the core's calls are checked")
    image = np.ones((4, 4))
    for given, gradient in (image, image[1:]), (image.T, image), (image[:0], image[:0]), (image + 0j, image):
        with pytest.raises((ValueError, TypeError), match=r"contiguous|empty|dtype"):
            kernels.variation(given, 0.01, 1.0, gradient)
