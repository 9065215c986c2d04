"""`sendonce demo`: two real sites on loopback, files sent through them, and what that saved."""
