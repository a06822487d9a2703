"""The choice of algorithm for each kind of device, and the array operations that depend on it."""
