"""Analyses that run the kernel, such as convergence and replay."""
