"""The enriched weights u₂ and z₂, recovered or solved."""
