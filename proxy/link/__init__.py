"""The link side of a site: WebSockets to peers, and what outlives them."""
