"""Vector code, threads and memory: what kernels run on."""
