"""The failures to come among some units: whom they are for, how many are expected, and how many there may be."""
