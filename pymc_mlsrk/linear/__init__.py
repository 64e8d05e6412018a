"""The exact law of linear dynamics, as machine code: a step's transition, and the stationary law.

The SDE is `dX = (A X + b + slope (t - m)) dt + G dW` within a step whose middle is at time m.
"""
