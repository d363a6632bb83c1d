"""The release's number. The build reads it from here.

Each release needs a new one, since Kafka keeps the workers of two releases apart by it.
"""

__version__ = "0.2.0"
