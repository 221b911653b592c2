"""The strategies: each is frozen, and starts a search for every query."""
