"""The options that keywords, flags and case files share. It loads nothing heavy, for --help."""
