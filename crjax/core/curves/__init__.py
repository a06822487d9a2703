"""From hazards to curves, with their intervals and bands."""
