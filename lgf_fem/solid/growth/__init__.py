"""Thickens a part where it exceeds a limit on stress, and checks it on a finer mesh."""
