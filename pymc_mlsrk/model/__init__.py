"""The glue to PyMC: the distribution, its Ops and its key, and a model's SDEs."""
