"""One loss-and-gradient call on frames, against SciPy's two FFTs alone."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import scipy.fft

from .. import Objective
from .._base.arrays import Array, complex_dtype
from .._base.machine import require_memory
from ..operators import CodedDiffraction, MultiPlane, OversampledFourier
from .plan import Plan, using
from .problems import four_phase_masks, normal, scan
from .table import Table
from .timing import in_turn, require

_COPIES = 6  # of all frames, while the gradient is worked out in NumPy
_Maker = Callable[..., Any]  # of an operator, given `dtype`
_OTHERS: dict[str, _Maker] = {
    "ptychography, 1024 of 45 x 45": partial(scan, 1024, 45),
    "near field, 256 of 128 x 128": partial(scan, 256, 128, near_field=True),
    "masks, 6 of 256 x 256": lambda dtype: CodedDiffraction(four_phase_masks(6, 256, dtype)),
    "masks, 6 of 1024 x 1024": lambda dtype: CodedDiffraction(four_phase_masks(6, 1024, dtype)),
    "planes, 6 of 480 x 480": lambda dtype: MultiPlane(four_phase_masks(6, 480, dtype)),
    "oversampled, 1 of 512 x 512": lambda dtype: OversampledFourier((256, 256), (512, 512)),
}


def two_ffts(fields: Array, threads: int, *, in_place: bool = True) -> Callable[[], Array]:
    """All frames in one call. In place, this is SciPy at its fastest."""
    options = {"norm": "ortho", "overwrite_x": in_place, "workers": threads}
    return lambda: scipy.fft.ifft2(scipy.fft.fft2(fields, **options), **options)


def _times(operator: Any, dtype: str, backend: str, threads: int, rounds: int) -> dict[str, float]:
    x, z = normal(np.random.default_rng(1), (2, *operator.input_shape)).astype(dtype)
    fields = operator.forward(x)
    y, u = abs(fields), operator.forward(z)
    t = abs(u) / y  # the default loss is smoothed below t = 1/2
    gradient = operator.adjoint(u * np.where(t < 0.5, 2 * t**2 - 1.5, 1 - 1 / t)) / y.size

    def check(name: str, answer: Any) -> None:
        if name == "FFTs":
            require(np.linalg.norm(abs(answer) - y) < 1e-3 * np.linalg.norm(y), name)
        else:
            require(np.linalg.norm(answer[1] - gradient) < 1e-3 * np.linalg.norm(gradient), name)

    contestants: dict[str, Callable[[], Any]] = {"FFTs": two_ffts(fields, threads)}
    with using(backend) as name:
        for count in dict.fromkeys([threads, 1]):
            contestants[f"threads={count}"] = partial(Objective(operator, y, backend=name, threads=count), z)
    return in_turn(contestants, check, rounds)


def _operators(plan: Plan) -> Mapping[str, _Maker]:
    scans: dict[str, _Maker] = {}
    for count, side in plan.frames or [(256, 128), (256, 96)]:
        require_memory(_COPIES * 16 * count * side**2, f"timing {count} frames of {side} x {side}")
        scans[f"ptychography, {count} of {side} x {side}"] = partial(scan, count, side)
    return scans if plan.quick or plan.frames else scans | _OTHERS


def run(plan: Plan) -> Iterator[Table]:
    """Frames are complex, so a dtype only sets their precision."""
    dtypes = dict.fromkeys(complex_dtype(each).name for each in plan.dtypes or ["complex64"])
    table = Table("Loss and gradient of frames: time over that of SciPy's two FFTs")
    cases = product(_operators(plan).items(), dtypes, plan.chosen_backends, plan.threads)
    for (name, make), dtype, backend, threads in cases:
        times = _times(make(dtype=dtype), dtype, backend, threads, rounds=2 if plan.quick else 5)
        own = times[f"threads={threads}"]
        table.rows.append(
            {
                "frames": name,
                "dtype": dtype,
                "backend": backend,
                "threads": threads,
                "SciPy's two FFTs, ms": 1e3 * times["FFTs"],
                "Objective, ms": 1e3 * own,
                "ratio": own / times["FFTs"],
                "speed-up over one thread": times["threads=1"] / own,
            }
        )
    yield table
