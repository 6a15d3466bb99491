"""Speed and accuracy of the layer beside its peers: run `python -m benchmarks --help`."""
