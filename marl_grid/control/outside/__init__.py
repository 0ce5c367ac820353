"""Policies that were made with other libraries, on `gym_env` or `parallel_env`."""
