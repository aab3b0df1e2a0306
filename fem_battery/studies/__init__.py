"""From a description to a result: simulate, sweep and compare."""
