"""How a tape gets to a device: one wrapper, its steps, and what each device can do."""
