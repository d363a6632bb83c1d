"""Archived days, run again: as they were, with other events, or with records that came late."""
