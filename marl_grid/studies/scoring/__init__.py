"""Running `evaluate` and `stress` on workers, and keeping the pieces of a study so that it can be resumed."""
