"""Studies of a cost: its gradients, its floor and its value by amplitude estimation."""
