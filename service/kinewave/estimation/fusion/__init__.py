"""The published estimate: the filter's speeds as a neural network corrects them, with intervals."""
