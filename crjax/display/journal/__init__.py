"""Results as a journal prints them."""
