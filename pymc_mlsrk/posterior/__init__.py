"""The posterior as a chain sees it: a vector of coordinates, a prior, and the SDEs' likelihood."""
