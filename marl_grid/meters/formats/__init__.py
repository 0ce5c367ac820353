"""File formats that have a specification. Each module turns one into a `Sheet`, and imports its library late."""
