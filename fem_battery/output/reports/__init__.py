"""The report of each kind of result, for the browser and for the terminal."""
