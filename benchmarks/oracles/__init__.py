"""Reference answers, with their gradients, that share no code with the layer."""
