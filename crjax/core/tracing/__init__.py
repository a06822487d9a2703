"""How JAX traces a user's functions and arrays: what they close over, on which devices, and under which settings."""
