"""What a circuit is: the dataset, the ansatz and the cost as PennyLane operations."""
