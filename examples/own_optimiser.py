"""
The loss in SciPy's optimiser
=============================

``Objective`` gives a loss and its gradient to any optimiser. Here L-BFGS-B minimises three losses from the
same random start.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import minimize

import phaseless

A, x, y = phaseless.gaussian_problem(n=200, m=1600, field="real", seed=0)
start = np.random.default_rng(1).standard_normal(200)


def errors_on_the_way(loss: str) -> list[float]:
    errors = []

    def record(z: np.ndarray) -> None:
        errors.append(phaseless.relative_error(z, x))

    objective = phaseless.Objective(A, y, loss=loss)
    minimize(objective, start, jac=True, method="L-BFGS-B", tol=1e-14, callback=record)
    return errors


figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
for loss in ["saf", "amplitude", "intensity"]:
    axes.semilogy(errors_on_the_way(loss), label=loss)
axes.set_xlabel("Iteration")
axes.set_ylabel("Relative error")
axes.legend(title="loss")
plt.show()
