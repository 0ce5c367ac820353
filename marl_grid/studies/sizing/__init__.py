"""Comparing designs of a site by their cost and resilience, each under the controller that would run it."""
