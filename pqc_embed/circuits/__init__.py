"""The dataset, the ansatz and the cost as PennyLane operations, and the QNodes that join them."""
