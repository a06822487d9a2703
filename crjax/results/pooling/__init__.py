"""The results of several completed tables, pooled by Rubin's rules."""
