"""What to predict, and how surely."""
