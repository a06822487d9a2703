"""Compiling replicates, and running them on threads, devices and workers."""
