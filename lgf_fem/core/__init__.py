"""What every layer uses: ranks, errors, notes, and the base of all settings."""
