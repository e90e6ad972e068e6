"""From a user's function to gates: recording it, and knowing when the recording still holds."""
