"""The benchmarks that are installed with the package. Those in the clone's bench/ are built on them."""
