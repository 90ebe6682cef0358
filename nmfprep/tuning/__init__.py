"""What is chosen from the data: the outliers, the rank and ε."""
