"""A session's offers and their answers, at both ends."""
