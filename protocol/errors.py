class ProtocolError(Exception):
    """The peer broke the rules. Its link is closed, with this as the reason."""
