"""Running the levels' chains, here or on workers."""
