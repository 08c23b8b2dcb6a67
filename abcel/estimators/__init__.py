"""The scikit-learn faces of the methods: they validate, assemble, run and label."""
