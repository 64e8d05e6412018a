"""The stored formats: results and checkpoints."""
