"""What both engines need of weighted points and chains: arrays in, arrays out."""
