"""Reviews of past incidents: finding them, computing them once, and describing them."""
