"""Bytes in, bytes out: the codec and the link state machine. No sockets, tasks or clock."""
