"""From the whole prior to the support of the likelihood, where the samplers start."""
