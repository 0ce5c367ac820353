"""The guard. `logic` and the modules that it imports need only NumPy, and an export carries them word for word."""
