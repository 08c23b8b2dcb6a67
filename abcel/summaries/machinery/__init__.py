"""What the transformers are built on, and how any summaries are frozen for the loop."""
