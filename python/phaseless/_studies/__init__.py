"""Experiments on simulated problems."""
