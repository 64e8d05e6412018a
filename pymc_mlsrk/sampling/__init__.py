"""The step method for `pm.sample`, and its checks of the chain and of the time step."""
