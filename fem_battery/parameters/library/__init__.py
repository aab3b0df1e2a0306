"""Published cells and materials."""
