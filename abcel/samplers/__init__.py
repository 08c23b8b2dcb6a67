"""Samplers of a prior times a noisy, unbiased estimate of a likelihood."""
