"""What a table-level fit gives back: summaries, predictions and tests."""
