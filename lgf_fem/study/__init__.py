"""A study file checked into typed settings; running, checking, comparing and sweeping studies."""
