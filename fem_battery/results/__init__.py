"""What runs give, as plain data."""
