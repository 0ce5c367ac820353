"""The networks that algorithms train."""
