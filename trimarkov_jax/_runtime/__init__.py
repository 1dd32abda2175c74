"""How a function of one series runs: compiled once, over a batch, on any devices."""
