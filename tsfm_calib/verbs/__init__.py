"""One file a verb. Each reads its input, calls the inner interface, and writes the result."""
