"""From meter exports to a scenario file that runs as it is."""
