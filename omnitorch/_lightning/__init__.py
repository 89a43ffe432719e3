"""Adapters that let a Lightning Trainer drive the anchored game."""
