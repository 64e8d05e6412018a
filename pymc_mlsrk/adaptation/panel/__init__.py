"""The warm-up of a chain over many subjects. `mcmc/panel` has its kernels and their terms."""
