"""From a sampler's plain arrays to labelled results: xarray, reports, files and plots."""
