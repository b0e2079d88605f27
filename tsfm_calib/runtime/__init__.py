"""How work runs: threads and clusters, devices, compiled kernels, and safe writes."""
