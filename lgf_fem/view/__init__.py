"""Pictures, plots and pages for a browser."""
