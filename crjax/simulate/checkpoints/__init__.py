"""Keeping a study on disk, and knowing it again."""
