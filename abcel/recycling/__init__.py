"""A posterior from few simulations, each of which is kept and stands in for replicates elsewhere."""
