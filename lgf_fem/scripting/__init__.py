"""Studies from Python: what `cli/` is to a shell, this is to a script or a notebook."""
