"""Identities between circuits, which the gradient transform and the devices share."""
