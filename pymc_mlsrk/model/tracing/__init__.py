"""Calling users' functions on symbols, to get an SDE's equations."""
