"""A deterministic Gaussian (assumed-density) filter, and its gradient by reverse mode.

The filter is a sequence of *stages*: the start, each step and event, and each row's updates. A
stage is built as expressions, and differentiated as such. The driver runs the stages and records
them on a tape, which it then plays backwards. Where the stages need no SIMD lanes of their own, a
panel's subjects run in *batches*, one in each lane.
"""
