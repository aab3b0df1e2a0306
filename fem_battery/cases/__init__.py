"""Case files: the reader of each TOML table."""
