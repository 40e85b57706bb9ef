"""What each effect looks like, and how large it is."""
