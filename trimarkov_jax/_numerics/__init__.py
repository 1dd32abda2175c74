"""Kernels for one step of one series: Gaussian algebra, weights and regression."""
