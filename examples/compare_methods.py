"""
How many measurements each method needs
=======================================

Four methods get the same random problems, with 32 real unknowns and no noise. A trial succeeds if it comes
within 1e-5 of the true signal in 300 iterations.
"""

import matplotlib.pyplot as plt

import phaseless

study = phaseless.compare(
    ["auto", "saf", "twf", "taf"],
    ratios=[1.5, 2, 3, 4, 6],
    trials=10,
    n=32,
    field="real",
    max_iter=300,
    workers=1,
)

figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
study.plot("success_rate", against="ratio", ax=axes)
plt.show()
