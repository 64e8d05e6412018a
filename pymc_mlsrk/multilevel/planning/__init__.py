"""Deciding which levels to run, and for how long."""
