"""Proximal policy optimisation, for one agent or many."""
