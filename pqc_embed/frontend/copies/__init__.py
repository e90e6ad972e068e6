"""One copy of a model for many."""
