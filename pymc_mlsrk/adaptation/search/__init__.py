"""The search for the posterior's modes, and for a first estimate of their shape.

There are two ways to climb: `ascent.py` follows the approximate posterior's gradient, and
`trust_region.py` needs only the particle filter's values. `modes.py` runs either from several
starts. `by_gradient.py` and `by_filter.py` turn what they find into a chain.
`by_correction.py` gives trajectories to a chain that the second has placed.
"""
