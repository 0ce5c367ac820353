"""`gradient`: backpropagation of the rewards through the simulator."""
