"""The one place that reads users' containers: recognising, converting and aligning them."""
