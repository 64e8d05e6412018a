"""Steps with jumps and regimes, in SIMD code.

A change of regime is one more kind of jump, in a state that comes after the user's. `blind.py` has
the step that defines a level's law. `guided.py` proposes the same step given the next row, from
the records that `build.py` writes.
"""
