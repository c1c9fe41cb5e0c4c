"""The messages of each method that has its own."""
