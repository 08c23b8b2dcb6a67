"""Where and when simulations run: workers, the budget, checkpoints and progress."""
