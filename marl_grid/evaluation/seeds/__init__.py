"""Folders of seeds as controllers: each seed is scored alone, and the scores are then pooled."""
