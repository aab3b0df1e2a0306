"""What is done to a cell: steps, their phrases, and files of loads."""
