"""The learned gradient flow: record the path, learn its dynamics, follow them in place of solves."""
