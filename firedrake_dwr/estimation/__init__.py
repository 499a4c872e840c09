"""One level's estimate: its weights, its five parts and its indicators."""
