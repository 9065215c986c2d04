"""One stream: what it sends, what it receives, and how much of each it may hold."""
