"""The framing that applications put around their data: HTTP, and the headers between pieces."""
