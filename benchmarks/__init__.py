"""Problems and timings that set lmsolve beside its peers: run `python -m benchmarks`."""
