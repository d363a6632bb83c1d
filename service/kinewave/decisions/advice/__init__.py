"""The search for a response: which devices to switch, how, and from when to when."""
