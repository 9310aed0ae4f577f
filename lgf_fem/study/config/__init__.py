"""A study file as typed settings."""
