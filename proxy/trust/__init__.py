"""Who may link, and what they may reach."""
