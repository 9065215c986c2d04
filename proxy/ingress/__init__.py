"""The ways in for clients: forwards, SOCKS5 and the HTTP proxy."""
