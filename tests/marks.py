"""A crossing runs in part by default, and in full with `-m slow`."""

import pytest

from phaseless import _backends


def slow(*values, **options):
    return pytest.param(*values, marks=pytest.mark.slow, **options)


def slow_unless(quick, values):
    return [each if each in quick else slow(each) for each in values]


# They share their source, so the fastest stands for the others.
_AT_HAND = [name for name, here in _backends.instruction_sets().items() if here]
INSTRUCTION_SETS = slow_unless(_AT_HAND[-1:], _AT_HAND)
