"""The part of a finished run: its design read back from the folder, and its verification."""
