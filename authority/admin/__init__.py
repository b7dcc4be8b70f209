"""What an operator does to a CA, whether or not it is running."""
