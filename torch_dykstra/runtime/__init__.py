"""What the library needs of PyTorch and the machine: back ends, storage and memory."""
