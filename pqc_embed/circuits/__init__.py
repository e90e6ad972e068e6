"""Defines the dataset, the ansatz and the cost as PennyLane operations and quantum functions."""
