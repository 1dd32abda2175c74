"""The check of the GPU kernels on a card, and the jobs that the proof with no card shares with it."""
