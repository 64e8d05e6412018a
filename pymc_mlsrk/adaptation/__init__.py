"""Warm-up: find the posterior's bulk, learn its shape, and choose the filter's settings.

Its outcome is a `Tuning`, from which a `TunedChain` builds its kernel. Start at `warmup.py`.
"""
