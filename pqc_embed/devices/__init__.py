"""Our PennyLane devices. They know nothing of costs or training."""
