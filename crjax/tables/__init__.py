"""From a user's table to arrays: reading files, coding the outcome, and formulas."""
