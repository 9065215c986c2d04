"""One WebSocket to a peer: listening, dialling, the handshake, liveness and pacing."""
