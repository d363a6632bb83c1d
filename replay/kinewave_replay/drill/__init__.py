"""A drill: the dashboard on simulated traffic, with an incident for a trainee to handle."""
