"""What outlives a link: the registry of peers, and the pump between a socket and a stream."""
