"""Time-stepping schemes."""

from __future__ import annotations

from collections.abc import Iterable

from pymc_mlsrk.schemes.base import Scheme
from pymc_mlsrk.schemes.implicit import Implicit
from pymc_mlsrk.schemes.milstein import Milstein, TruncatedMilstein
from pymc_mlsrk.schemes.srk15 import SRK15
from pymc_mlsrk.schemes.tableau import EULER, HEUN, RK4

_NAMED = {
    s.name: s for s in (EULER, Milstein(), TruncatedMilstein(), HEUN, RK4, SRK15(), Implicit())
}


def advise_implicit(schemes: Iterable[str]) -> str:
    """Return a sentence to end a warning of instability, unless no named scheme is explicit."""
    if set(schemes) <= {"implicit", "exact"}:
        return ""
    return " If the drift is stiff, scheme='implicit' is stable at long steps."


def resolve_scheme(scheme: str | Scheme) -> Scheme:
    """Return the scheme that a user's argument stands for."""
    if isinstance(scheme, Scheme):
        return scheme
    if isinstance(scheme, str) and scheme in _NAMED:
        return _NAMED[scheme]
    names = ", ".join(map(repr, ["exact", *_NAMED]))
    raise ValueError(f"scheme={scheme!r} is not known: choose one of {names}, or give a Tableau.")
