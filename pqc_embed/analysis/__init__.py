"""Tools that study a cost: gradient comparisons, its lower bound, and amplitude estimation."""
