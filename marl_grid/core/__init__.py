"""What every package shares: errors, settings, files, plugins, random draws, times and expressions."""
