"""Deltas against blocks that only the receiver has."""
