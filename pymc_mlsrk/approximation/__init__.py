"""The Gaussian filter as a PyMC model: `approximate`, and `laplace` at its mode."""
