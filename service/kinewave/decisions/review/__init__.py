"""A past incident: what happened, what it cost, and what would have happened otherwise."""
