"""The chain for many series. `docs/panels.md` has the method.

Here a *subject* is any series: one of a panel's, or one of several separate SDEs. A coordinate of
the position is a subject's *own* if it touches no other subject, and otherwise it is *shared*.
"""
