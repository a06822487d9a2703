"""Keeping a study's replicates on disk, and recognising the study when it is resumed."""
