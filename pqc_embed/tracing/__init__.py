"""Records the gates of a user's function, and decides whether a recording is still valid."""
