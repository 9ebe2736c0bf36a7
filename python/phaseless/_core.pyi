from typing import Any

from numpy.typing import NDArray

_Array = NDArray[Any]

openmp: bool
compiler: str

def instruction_sets() -> dict[str, bool]: ...
def pass_over_frames(
    instruction_set: str,
    threads: int,
    single: bool,
    signals: int,
    optics: tuple[Any, ...],
    schedule: tuple[Any, ...],
    operands: tuple[Any, ...],
    camera: tuple[Any, ...] | None,
    /,
) -> _Array | None: ...

class NativeKernels:
    def __init__(self, instruction_set: str, threads: int, follow_openmp: bool, /) -> None: ...
    @property
    def name(self) -> str: ...
    @property
    def instruction_set(self) -> str: ...
    @property
    def threads(self) -> int: ...
    def evaluate(
        self,
        matrix: _Array,
        loss: int,
        parameters: _Array,
        y: _Array,
        weights: _Array | None,
        z: _Array,
        v: _Array | None,
        scale: float,
        /,
    ) -> tuple[_Array, _Array, _Array | None]: ...
    def sweep(
        self,
        matrix: _Array,
        loss: int,
        parameters: _Array,
        y: _Array,
        z: _Array,
        v: _Array | None,
        row_energy: _Array,
        measure: bool,
        order: _Array,
        block: int,
        step: float,
        goal: float,
        /,
    ) -> tuple[int, float]: ...
    def forward(self, matrix: _Array, z: _Array, /) -> _Array: ...
    def adjoint(self, matrix: _Array, u: _Array, /) -> _Array: ...
    def row_energy(self, matrix: _Array, out: _Array, /) -> None: ...
    def pointwise(
        self,
        loss: int,
        parameters: _Array,
        y: _Array,
        weights: _Array | None,
        u: _Array,
        v: _Array | None,
        gain: _Array | None,
        background: _Array | None,
        tallies: _Array | None,
        /,
    ) -> _Array: ...
    def variation(self, image: _Array, corner: float, weight: float, gradient: _Array, /) -> float: ...
