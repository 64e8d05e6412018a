"""Check a fitted model against its data, compare it with others, and simulate from it."""
