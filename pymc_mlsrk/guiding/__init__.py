"""The guide, which steers a step's normals towards the data. `docs/guiding.md` has the method.

All of it is written over `native.matrices`, and is compiled for each model, with the model's own
functions inlined.
"""
