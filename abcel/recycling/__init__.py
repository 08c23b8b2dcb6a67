"""A posterior from few simulations, each kept to stand in for replicates elsewhere."""
