"""Bring a trace up to date with new rows and new subjects.

`carried.py` puts the old draws into the new model's shapes, and `changes.py` checks that only the
data have grown. `resample_move.py` then makes the new draws, and `trace.py` stores them.
"""
