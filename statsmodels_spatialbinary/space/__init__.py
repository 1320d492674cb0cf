"""Sites, and the blocks, pairs and windows laid over them. Private."""
