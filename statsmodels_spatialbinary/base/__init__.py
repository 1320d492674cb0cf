"""Input handling, and what all models and results share. Private."""
