"""From the levels' draws to estimates, their errors and warnings."""
