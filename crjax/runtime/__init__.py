"""How programs are run, for every caller."""
