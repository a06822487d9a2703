"""The curves asked of an analysis, and what is read off them."""
