"""Holds the training loop with its optimizers, shot budget, checkpoints and result."""
