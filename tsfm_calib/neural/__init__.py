"""The networks of VolDy, and their training. Each module here imports torch, so import it only when it is needed."""
