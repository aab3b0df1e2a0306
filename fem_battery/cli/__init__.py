"""The commands: their arguments, and their exit statuses."""
