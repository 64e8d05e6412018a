"""Markov kernels, in the manner of BlackJAX: from a state and random numbers to a new state.

A kernel is built from fixed settings, and knows nothing of the warm-up that chose them.
"""
