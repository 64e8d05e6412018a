"""The search, without derivatives, for the posterior's bulk and a first estimate of its shape.

Only `TunedChain.search` calls it, but for `starts.py`, which finds any state of positive density.
"""
