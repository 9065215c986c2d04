"""The application side of a site: listeners for clients, and connections to targets."""
